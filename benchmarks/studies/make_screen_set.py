"""This makes the two sets of screenshots.

    python benchmarks/studies/make_screen_set.py SET SHARE PHOTOS OUT

SET is `development`, on which the encoder is tuned, or `report`, which is only ever measured. They
share no manual, page or plot. SHARE is /usr/share with the Debian packages in MANUALS installed.
PHOTOS is a folder of PNG photographs to put in pages: at least 24 for the first set, and 18 others
for the second. It also needs Debian's chromium.
"""

import html
import inspect
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

MANUALS = {
    "debian-handbook": "doc/debian-handbook/html/en-US",
    "gimp-help-en": "gimp/2.0/help/en",
    "kicad-doc-en": "doc/kicad/help/en",
    "debian-edu-doc-en": "doc/debian-edu-doc-en/debian-edu-bookworm-manual-images",
    "qtcreator-doc": "qtcreator/doc",
    "wireshark-doc": "doc/wireshark/wsug_html_chunked",
}
SMALLEST, MOST_PIXELS = (600, 400), 1_400_000
WINDOW = (1280, 800)  # device pixels
LIGHT = "background:#fff;color:#1f2328"
DARK = "background:#0d1117;color:#c9d1d9"
GRADIENT = "background:linear-gradient(135deg,#4158d0,#c850c0 55%,#ffcc70);color:#fff"
PAPER = "background:#faf6ee;color:#33302a;font-family:serif"
SLATE = "background:#202124;color:#e8eaed"
GLOW = "background:radial-gradient(circle at 30% 20%,#0f766e,#1e1b4b 70%) fixed;color:#f1f5f9"
PASTEL = "background:linear-gradient(#dbeafe,#fce7f3) fixed;color:#1e293b"

Named = Iterator[tuple[str, Image.Image]]


class Page(NamedTuple):
    source: str | Path  # HTML, or a file of it
    density: float = 1  # device pixels to one of the page's


def development_set(share: Path, photos: list[Path]) -> Named:
    packages = {"handbook": "debian-handbook", "gimp": "gimp-help-en", "kicad": "kicad-doc-en"}
    yield from manuals_screenshots(share, packages, 11)
    yield from screenshots(_development_pages(share, photos))
    yield from plots("lines", "scatter", "bars", "contours", "heat", "lines-dark")


def report_set(share: Path, photos: list[Path]) -> Named:
    names = {"edu": "debian-edu-doc-en", "qtcreator": "qtcreator-doc", "wireshark": "wireshark-doc"}
    yield from manuals_screenshots(share, names, 7)
    yield from screenshots(_report_pages(share, photos))
    yield from plots("pie", "stack-dark", "mesh")


def manuals_screenshots(share: Path, packages: dict[str, str], count: int) -> Named:
    """Of each package's that are large enough, it takes `count` spread over the alphabet."""
    for name, package in packages.items():
        paths = [path for path in sorted((share / MANUALS[package]).rglob("*.png")) if _suits(path)]
        for index in np.linspace(0, len(paths) - 1, count).astype(int):
            with Image.open(paths[index]) as image:
                on_white = Image.new("RGBA", image.size, "white")
                on_white.alpha_composite(image.convert("RGBA"))
            yield f"{name}-{paths[index].stem}", on_white


def _suits(path: Path) -> bool:
    with Image.open(path) as image:
        width, height = image.size
    return width >= SMALLEST[0] and height >= SMALLEST[1] and width * height <= MOST_PIXELS


def _development_pages(share: Path, photos: list[Path]) -> dict[str, Page]:
    prose = _paragraphs(np.linalg.svd)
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
    return {
        "cards-light": _page(LIGHT, cards(0, 8, 285)),
        "cards-dark": _page(DARK, cards(8, 6, 385)),
        "cards-gradient-2x": _page(GRADIENT, cards(14, 4, 280), 2),
        "article-light": _page(LIGHT, article(20)),
        "article-dark-2x": _page(DARK, article(21), 2),
        "article-gradient": _page(GRADIENT, article(22)),
        "text-on-photo": _page(cover, f"<h1>Singular values</h1><p>{'<p>'.join(prose[:5])}"),
        "code-dark": _page(DARK, code),
        "code-light-2x": _page(LIGHT, code, 2),
        "handbook": Page(share / MANUALS["debian-handbook"] / "sect.apt-get.html"),
        "gimp": Page(share / MANUALS["gimp-help-en"] / "gimp-filter-gaussian-blur.html"),
        "kicad-2x": Page(share / MANUALS["kicad-doc-en"] / "pcbnew.html", 2),
    }


def _report_pages(share: Path, photos: list[Path]) -> dict[str, Page]:
    prose = _paragraphs(np.histogram) + _paragraphs(np.einsum)

    def picture(index: int, css: str) -> str:
        return f"<img src='{photos[index].as_uri()}' style='object-fit:cover;{css}'>"

    def gallery(first: int, count: int, columns: int) -> str:
        figures = "".join(
            f"<div>{picture(index, 'width:100%;aspect-ratio:4/3')}<br>Photograph {index + 1}</div>"
            for index in range(first, first + count)
        )
        grid = f"display:grid;grid-template-columns:repeat({columns},1fr);gap:14px"
        return f"<h2>Albums / Summer</h2><div style='{grid}'>{figures}</div>"

    def chat(first: int) -> str:
        return "".join(
            f"<div style='display:flex;gap:12px;margin:12px'>"
            f"{picture(first + line, 'width:48px;height:48px;border-radius:50%')}"
            f"<div style='background:#8883;border-radius:14px;padding:10px'>{text[:260]}</div>"
            "</div>"
            for line, text in enumerate(prose[2:11])
        )

    def product(index: int) -> str:
        frame = "float:left;width:36%;margin:0 28px 12px 0;border-radius:8px;border:1px solid #888"
        button = "<button style='padding:9px 30px'>Add to basket</button>"
        return f"{picture(index, frame)}<h1>A framed print</h1>{button}<p>{'<p>'.join(prose[:9])}"

    def banner(index: int) -> str:
        title = "<h1 style='position:absolute;top:70px;left:50px;color:#fff'>The long read</h1>"
        text = f"<div style='columns:3'><p>{'<p>'.join(prose[:14])}</div>"
        return picture(index, "width:100%;height:38vh") + title + text

    rows = "".join(
        f"<tr style='background:#888{row % 2 * 2}'><td>Order {4000 + 37 * row}"
        + "".join(f"<td>{value:,.2f}" for value in values)
        + f"<td><progress value={row * 7 % 10} max=10></progress>"
        for row, values in enumerate(np.random.default_rng(1).lognormal(6, 2, (32, 6)))
    )
    table = f"<h2>Orders</h2><table style='width:100%;border-collapse:collapse'>{rows}</table>"
    code = f"<pre style='columns:2'>{html.escape(inspect.getsource(subprocess)[9000:15000])}</pre>"
    return {
        "gallery-light": _page(LIGHT, gallery(0, 15, 5)),
        "gallery-dark-2x": _page(SLATE, gallery(12, 6, 3), 2),
        "chat-dark": _page(SLATE, chat(0)),
        "chat-gradient-2x": _page(PASTEL, chat(9), 2),
        "product-light-1.5x": _page(PAPER, product(15), 1.5),
        "product-gradient": _page(GLOW, product(16)),
        "banner-dark": _page(SLATE, banner(17)),
        "table-light": _page(LIGHT, table),
        "table-gradient": _page(PASTEL, table),
        "code-dark-2x": _page(SLATE, code, 2),
        "wireshark-2x": Page(share / MANUALS["wireshark-doc"] / "ChUseMainWindowSection.html", 2),
        "qtcreator": Page(share / MANUALS["qtcreator-doc"] / "qtcreator/creator-quick-tour.html"),
    }


def _paragraphs(documented: object) -> list[str]:
    return [html.escape(part) for part in (inspect.getdoc(documented) or "").split("\n\n")]


def _page(theme: str, body: str, density: float = 1) -> Page:
    return Page(f"<body style='font:15px sans-serif;{theme}'>{body}", density)


def screenshots(pages: dict[str, Page]) -> Named:
    with tempfile.TemporaryDirectory() as scratch:
        for name, (source, density) in pages.items():
            path = source if isinstance(source, Path) else Path(scratch, "page.html")
            if isinstance(source, str):
                path.write_text(source)
            yield f"page-{name}", _screenshot(path.resolve(strict=True), density, Path(scratch))


def _screenshot(page: Path, density: float, scratch: Path) -> Image.Image:
    shot = scratch / "shot.png"
    command = [
        *("chromium", "--headless", "--no-sandbox", "--disable-gpu", "--hide-scrollbars"),
        *("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"),
        f"--user-data-dir={scratch / 'profile'}",
        f"--force-device-scale-factor={density}",
        f"--window-size={int(WINDOW[0] / density)},{int(WINDOW[1] / density)}",
        f"--screenshot={shot}",
        page.as_uri(),
    ]
    subprocess.run(command, check=True, capture_output=True)
    with Image.open(shot) as image:
        return image.copy()


def plots(*kinds: str) -> Named:
    rng = np.random.default_rng(0)
    for kind in kinds:
        with style.context("dark_background" if "dark" in kind else "default"):
            figure = Figure((8, 5.5), dpi=120)
            axes = figure.subplots()
            _draw(kind.removesuffix("-dark"), figure, axes, rng)
            axes.set(title=f"A plot of {kind}", xlabel="time (s)", ylabel="level")
            with tempfile.TemporaryFile() as file:
                figure.savefig(file, format="png")
                yield f"plot-{kind}", Image.open(file).copy()


def _draw(kind: str, figure: Figure, axes: Axes, rng: np.random.Generator) -> None:
    axis = np.linspace(-3, 3, 200)
    field = np.sin(axis[:, None] * axis) + np.exp(-(axis[:, None] ** 2) - axis**2)
    if kind == "lines":
        axes.plot(rng.normal(size=(300, 4)).cumsum(0), label=list("ABCD"))
        axes.legend()
    elif kind == "scatter":
        across, down = rng.normal(size=(2, 500))
        axes.scatter(across, down, c=rng.random(500), alpha=0.6)
    elif kind == "bars":
        axes.hist(rng.normal(size=(900, 3)), 15)
    elif kind == "pie":
        axes.pie(rng.random(7), labels=list("ABCDEFG"), autopct="%.1f %%", shadow=True)
    elif kind == "stack":
        axes.stackplot(np.arange(60), rng.random((5, 60)).cumsum(1))
    elif kind == "mesh":
        figure.colorbar(axes.pcolormesh(rng.random((9, 12)), cmap="magma", shading="gouraud"))
    else:
        figure.colorbar(axes.imshow(field) if kind == "heat" else axes.contourf(field))


SETS = {"development": development_set, "report": report_set}


def main(name: str, share: Path, photos: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    for stem, image in SETS[name](share, sorted(photos.glob("*.png"))):
        Image.fromarray(np.asarray(image.convert("RGB"))).save(out / f"{stem}.png")


if __name__ == "__main__":
    if len(sys.argv) != 5 or sys.argv[1] not in SETS:
        sys.exit(__doc__)
    main(sys.argv[1], *(Path(argument).resolve() for argument in sys.argv[2:]))
