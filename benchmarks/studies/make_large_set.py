"""This makes the set of large photographs.

    python benchmarks/studies/make_large_set.py SHARE OUT

SHARE is /usr/share with Debian's mate-backgrounds and plasma-workspace-wallpapers installed.
"""

import sys
from pathlib import Path

from PIL import Image

# All their photographs that are 2560 pixels wide. Reducing them removes their JPEG block grid.
MATE = "Aqua Garden LadyBird TwoWings Wood YellowFlower"
PLASMA = (
    "BytheWater ColdRipple ColorfulCups DarkestHour EveningGlow FallenLeaf Grey Kite "
    "OneStandsOut Path summer_1am"
)
WIDTH = 1920


def main(share: Path, out: Path) -> None:
    sources = {name: f"backgrounds/mate/nature/{name}.jpg" for name in MATE.split()}
    sources |= {name: f"wallpapers/{name}/contents/images/2560x1600.jpg" for name in PLASMA.split()}
    out.mkdir(parents=True, exist_ok=True)
    for name, source in sources.items():
        with Image.open(share / source) as image:
            size = (WIDTH, image.height * WIDTH // image.width)
            image.convert("RGB").resize(size, Image.Resampling.LANCZOS).save(out / f"{name}.ppm")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
