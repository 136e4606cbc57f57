"""This script finds the card, and gathers the pictures.

python -m on_card.arrival JSON PICTURES [SOURCE]
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from tdnet.errors import TDNetError
from tdnet.learned.cuda.device import Device
from tdnet_bench.environment import library_versions
from tdnet_bench.samples import find_samples, set_digest


def main(findings: Path, pictures: Path, source: Path | None = None) -> None:
    card = Device(0).name
    if source:
        shutil.copytree(source, pictures)
    else:
        _write_examples(pictures)
    samples = find_samples(pictures)
    described = {"count": len(samples), "first": samples[0].name, "set": set_digest(samples)}
    found = {"card": card, "pictures": described, "versions": library_versions()}
    findings.write_text(json.dumps(found))
    print(f"{card}, with {len(samples)} pictures from {samples[0].name} on")


def _write_examples(folder: Path) -> None:
    from skimage import data

    folder.mkdir()
    for name in ("astronaut", "chelsea", "coffee"):  # mirrored out to Kodak's size
        picture = np.pad(getattr(data, name)(), ((0, 512), (0, 768), (0, 0)), "symmetric")
        Image.fromarray(picture[:512, :768]).save(folder / f"{name}.png")


if __name__ == "__main__":
    try:
        main(*map(Path, sys.argv[1:]))
    except TDNetError as error:
        sys.exit(str(error))
