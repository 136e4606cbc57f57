"""The plot has the study's curves, and the points that the paper gives in its text."""

import io
from typing import Any

from matplotlib.figure import Figure

from reproduction.measure import ALL_IN_ONE, ANCHORS
from tdnet_bench.metrics.bd_rate import quality_axis
from tdnet_bench.metrics.measures import MEASURES

# (bpp, PSNR) of its all-in-one and its single-rate network. It gives all else only as plots.
_REPORTED_FOR_HOUSE = ((0.352, 30.36), (0.348, 30.45))
_SETS = {"kodak": "Kodak", "mcmaster": "McMaster"}
_MOST_BPP = 2.0


def curves_png(result: dict[str, Any]) -> bytes:
    figure = Figure(figsize=(10, 8), layout="constrained")
    grid = figure.subplots(2, len(_SETS), sharex=True)
    names = list(result["kodak"]["curves"])
    for row, measure in zip(grid, ("psnr", "ms_ssim"), strict=True):
        for axes, (key, title) in zip(row, _SETS.items(), strict=True):
            for name, points in result[key]["curves"].items():
                shown = [point for point in points if point["bpp"] < _MOST_BPP]
                axes.plot(
                    [point["bpp"] for point in shown],
                    [quality_axis(point, measure) for point in shown],
                    "--" if name in ANCHORS else "o-",
                    color="black" if name == ALL_IN_ONE else f"C{names.index(name)}",
                    markersize=4,
                    label=name,
                )
            axes.set(title=title, xlabel="bits per pixel", ylabel=MEASURES[measure].axis_label)
            axes.grid(alpha=0.25)
    first = grid[0, 0]
    single_rate = [(point["bpp"], point["psnr"]) for point in result["single rate"]]
    first.plot(*zip(*single_rate, strict=True), "x", color="black", label="single-rate networks")
    reported = zip(*_REPORTED_FOR_HOUSE, strict=True)
    first.plot(*reported, "*", color="crimson", markersize=11, label="the paper, one picture")
    figure.legend(*first.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
