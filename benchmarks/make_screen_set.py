"""Makes the set of screenshots: python benchmarks/make_screen_set.py SHARE PHOTOS OUT

SHARE is /usr/share with Debian's debian-handbook, gimp-help-en and kicad-doc-en installed, and
PHOTOS is a folder of at least 24 photographs to put in pages. It also needs Debian's chromium.
Every third picture goes to OUT/tuning, and the others to OUT/report.
"""

import html
import inspect
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from PIL import Image

HANDBOOK = "doc/debian-handbook/html/en-US"
GIMP = "gimp/2.0/help/en"
KICAD = "doc/kicad/help/en"
SHOTS_A_MANUAL = 11
SMALLEST, MOST_PIXELS = (600, 400), 1_400_000
WINDOW = (1280, 800)  # device pixels
LIGHT = "background:#fff;color:#1f2328"
DARK = "background:#0d1117;color:#c9d1d9"
GRADIENT = "background:linear-gradient(135deg,#4158d0,#c850c0 55%,#ffcc70);color:#fff"

Named = Iterator[tuple[str, Image.Image]]


def manuals_screenshots(share: Path) -> Named:
    """Of those that are large enough, some spread evenly over the alphabet."""
    for name, folder in (("handbook", HANDBOOK), ("gimp", GIMP), ("kicad", KICAD)):
        paths = [path for path in sorted((share / folder).rglob("*.png")) if _suits(path)]
        for index in np.linspace(0, len(paths) - 1, SHOTS_A_MANUAL).astype(int):
            with Image.open(paths[index]) as image:
                on_white = Image.new("RGBA", image.size, "white")
                on_white.alpha_composite(image.convert("RGBA"))
            yield f"{name}-{paths[index].stem}", on_white


def _suits(path: Path) -> bool:
    with Image.open(path) as image:
        width, height = image.size
    return width >= SMALLEST[0] and height >= SMALLEST[1] and width * height <= MOST_PIXELS


def pages(share: Path, photos: list[Path]) -> Named:
    prose = [html.escape(part) for part in (inspect.getdoc(np.linalg.svd) or "").split("\n\n")]
    code = f"<pre style='columns:2'>{html.escape(inspect.getsource(tempfile)[3000:9000])}</pre>"

    def cards(first: int, count: int, width: int) -> str:
        return "<h1>Stories of the week</h1>" + "".join(
            f"<div style='display:inline-block;vertical-align:top;width:{width}px;margin:11px;"
            "border-radius:12px;overflow:hidden;box-shadow:0 3px 14px #0006'>"
            f"<img src='{photo.as_uri()}' style='width:100%;height:{width * 2 // 3}px;"
            f"object-fit:cover'><p style='margin:9px'>{prose[number + 1][:170]}</div>"
            for number, photo in enumerate(photos[first : first + count])
        )

    def article(index: int) -> str:
        picture = f"<img src='{photos[index].as_uri()}' style='float:right;width:39%;margin:9px'>"
        return f"<h1>Singular values</h1>{picture}<p>{'<p>'.join(prose)}"

    cover = f"background:url({photos[23].as_uri()}) center/cover;color:#fff"
    made = {
        "cards-light": (LIGHT, cards(0, 8, 285), 1),
        "cards-dark": (DARK, cards(8, 6, 385), 1),
        "cards-gradient-2x": (GRADIENT, cards(14, 4, 280), 2),
        "article-light": (LIGHT, article(20), 1),
        "article-dark-2x": (DARK, article(21), 2),
        "article-gradient": (GRADIENT, article(22), 1),
        "text-on-photo": (cover, f"<h1>Singular values</h1><p>{'<p>'.join(prose[:5])}", 1),
        "code-dark": (DARK, code, 1),
        "code-light-2x": (LIGHT, code, 2),
    }
    with tempfile.TemporaryDirectory() as scratch:
        page = Path(scratch, "page.html")
        for name, (theme, body, density) in made.items():
            page.write_text(f"<body style='font:15px sans-serif;{theme}'>{body}")
            yield f"page-{name}", _screenshot(page, density, Path(scratch))
        for name, path, density in (
            ("handbook", f"{HANDBOOK}/sect.apt-get.html", 1),
            ("gimp", f"{GIMP}/gimp-filter-gaussian-blur.html", 1),
            ("kicad-2x", f"{KICAD}/pcbnew.html", 2),
        ):
            yield f"page-{name}", _screenshot(share / path, density, Path(scratch))


def _screenshot(page: Path, density: int, scratch: Path) -> Image.Image:
    shot = scratch / "shot.png"
    command = [
        *("chromium", "--headless", "--no-sandbox", "--disable-gpu", "--hide-scrollbars"),
        *("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"),
        f"--user-data-dir={scratch / 'profile'}",
        f"--force-device-scale-factor={density}",
        f"--window-size={WINDOW[0] // density},{WINDOW[1] // density}",
        f"--screenshot={shot}",
        page.as_uri(),
    ]
    subprocess.run(command, check=True, capture_output=True)
    with Image.open(shot) as image:
        return image.copy()


def plots() -> Named:
    rng = np.random.default_rng(0)
    axis = np.linspace(-3, 3, 200)
    field = np.sin(axis[:, None] * axis) + np.exp(-(axis[:, None] ** 2) - axis**2)
    for kind in ("lines", "scatter", "bars", "contours", "heat", "lines-dark"):
        with style.context("dark_background" if "dark" in kind else "default"):
            figure = Figure((8, 5.5), dpi=120)
            axes = figure.subplots()
            if "lines" in kind:
                axes.plot(rng.normal(size=(300, 4)).cumsum(0), label=list("ABCD"))
                axes.legend()
            elif kind == "scatter":
                across, down = rng.normal(size=(2, 500))
                axes.scatter(across, down, c=rng.random(500), alpha=0.6)
            elif kind == "bars":
                axes.hist(rng.normal(size=(900, 3)), 15)
            else:
                figure.colorbar(axes.imshow(field) if kind == "heat" else axes.contourf(field))
            axes.set(title=f"A plot of {kind}", xlabel="time (s)", ylabel="level")
            with tempfile.TemporaryFile() as file:
                figure.savefig(file, format="png")
                yield f"plot-{kind}", Image.open(file).copy()


def main(share: Path, photos: Path, out: Path) -> None:
    pictures = [*manuals_screenshots(share), *pages(share, sorted(photos.glob("*.png"))), *plots()]
    for number, (name, image) in enumerate(pictures):
        folder = out / ("report" if number % 3 else "tuning")
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.asarray(image.convert("RGB"))).save(folder / f"{name}.png")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
