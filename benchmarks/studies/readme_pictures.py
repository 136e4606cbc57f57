"""This makes the README's plot and crops.

    python benchmarks/studies/readme_pictures.py

Run it after the default model or results/kodak/rd.json has changed. It needs the test extra.
"""

import base64
import io
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import skimage.data
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from tdnet import Codec
from tdnet_bench.journal import Journal
from tdnet_bench.peers import DEFAULT_AVIF
from tdnet_bench.rd.contenders import QUALITY_CURVE, OwnFiles
from tdnet_bench.rd.crops import CROP_SIDE, equal_size_crops
from tdnet_bench.report.folder import read_json
from tdnet_bench.samples import find_samples

ROOT = Path(__file__).parents[2]
KODAK_RESULT = ROOT / "benchmarks" / "results" / "kodak" / "rd.json"
IMAGES = ROOT / "docs" / "images"

# Public domain and CC0. scikit-image's cat and rocket are free too, but show a JPEG's block grid.
PHOTOGRAPHS = ("astronaut", "coffee")
CROP_BPP = 0.2  # the report's lowest rate, at which the two codecs' faults are easiest to see
_CELL, _GAP, _CAPTION = 2 * CROP_SIDE, 6, 32  # pixels
_TICKS = (0.1, 0.2, 0.3, 0.5, 1, 2)  # bpp

# By the curve's name in the result: its label and colour. The colours suit colour-blind readers.
_CURVES = {
    QUALITY_CURVE: ("TDNet", "black"),
    DEFAULT_AVIF.name: ("AVIF at Pillow's defaults", "#d55e00"),
    "JPEG XL": ("JPEG XL", "#0072b2"),
    "jpegli": ("JPEG, by jpegli", "#999999"),
}


def plot(result: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, (label, colour) in _CURVES.items():
        points = result["curves"][name]["points"]
        rates, scores = ([point[key] for point in points] for key in ("bpp", "ssimulacra2"))
        axes.plot(rates, scores, marker="o", markersize=4, color=colour, label=label)
    axes.set(
        title=f"Mean of the {result['pictures']} Kodak photographs",
        xlabel="File size, in bits per pixel (logarithmic scale)",
        ylabel="Quality, by SSIMULACRA 2 (higher is better)",
        xscale="log",  # on a linear axis, the lines between a peer's few points would undersell it
        xlim=(0.1, 2),
        ylim=(0, 100),
    )
    axes.set_xticks(_TICKS, [f"{tick:g}" for tick in _TICKS])
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(loc="lower right", frameon=False)
    return figure


def measure_spots(codec: Codec, folder: Path) -> list[dict[str, Any]]:
    """The benchmark's own rule chooses the spots, from the originals alone."""
    for name in PHOTOGRAPHS:
        Image.fromarray(getattr(skimage.data, name)()).save(folder / f"{name}.png")
    samples, journal = find_samples(folder), Journal(folder / "peers.journal")
    return [
        spot
        for sample in samples
        for spot in equal_size_crops(sample, codec, OwnFiles(), [], journal, [CROP_BPP])
    ]


def sheet(spots: Sequence[dict[str, Any]]) -> Image.Image:
    """Each spot has a column, with the original above TDNet's and AVIF's, at twice their size."""
    across, down = _CELL + _GAP, _CELL + _CAPTION
    page = Image.new("RGB", (across * len(spots) - _GAP, down * len(spots[0]["views"])), "white")
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(20)
    for column, spot in enumerate(spots):
        for row, view in enumerate(spot["views"]):
            left, top = column * across, row * down
            crop = Image.open(io.BytesIO(base64.b64decode(view["png"])))
            page.paste(
                crop.resize((_CELL, _CELL), Image.Resampling.NEAREST), (left, top + _CAPTION)
            )
            rate = view.get("note", "").partition(",")[0]
            caption = f"{view['codec'].split()[0]}, {rate}" if rate else "Original"
            pen.text((left + 2, top + 7), caption, "black", font)
    return page


def main() -> None:
    result = read_json(KODAK_RESULT)
    with Codec(backend="cpu") as codec, tempfile.TemporaryDirectory() as folder:
        if (measured := result["environment"]["model"]) != codec.model_id:
            raise SystemExit(
                f"{KODAK_RESULT} is of model {measured}, but the default model is "
                f"{codec.model_id}; measure Kodak again first."
            )
        spots = measure_spots(codec, Path(folder))
    IMAGES.mkdir(exist_ok=True)
    plot(result).savefig(IMAGES / "kodak.png", dpi=110)
    sheet(spots).save(IMAGES / "crops.webp", lossless=True)


if __name__ == "__main__":
    main()
