"""Rate-distortion curves, stage bars and sheets of crops, as PNG."""

import base64
import io
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator, ScalarFormatter
from PIL import Image, ImageDraw

from tdnet_bench.metrics.bd_rate import quality_axis
from tdnet_bench.metrics.measures import MEASURES
from tdnet_bench.rd.contenders import QUALITY_CURVE, is_group_curve, is_own_curve
from tdnet_bench.rd.crops import CROP_SIDE

_VIEWS_A_SPOT = 3
_CELL, _CAPTION = 2 * CROP_SIDE + 4, 16  # pixels
_COLOURS = [
    *(f"tab:{name}" for name in ("gray", "brown", "olive", "blue", "green", "orange", "pink")),
    *("goldenrod", "tab:purple", "tab:cyan"),
]


def plots_of(result: dict[str, Any]) -> dict[str, bytes]:
    """By file name."""
    if result["kind"] == "rd":
        figures = {f"rd-{metric}.png": _curves(result, metric) for metric in MEASURES}
    else:
        figures = (
            {"latency-stages.png": _stage_bars(result["stages"])} if "stages" in result else {}
        )
    return {name: _png(figure) for name, figure in figures.items() if figure}


def crop_sheets(crops: Sequence[dict[str, Any]]) -> dict[str, bytes]:
    """By file name: for each picture, a row a rate of the original, ours and the first peer."""
    sheets = {}
    by_picture = itertools.groupby(crops, key=lambda row: row["picture"])
    for number, (_, rows) in enumerate(by_picture, 1):
        lines = [
            [view for row in spots for view in row["views"][:_VIEWS_A_SPOT]]
            for _, spots in itertools.groupby(rows, key=lambda row: row["bpp"])
        ]
        buffer = io.BytesIO()
        _sheet(lines).save(buffer, "PNG")
        sheets[f"crops-{number}.png"] = buffer.getvalue()
    return sheets


def _sheet(lines: Sequence[Sequence[dict[str, str]]]) -> Image.Image:
    sheet = Image.new("RGB", (_CELL * len(lines[0]), (_CELL + _CAPTION) * len(lines)), "white")
    for row, views in enumerate(lines):
        for column, view in enumerate(views):
            left, top = column * _CELL, row * (_CELL + _CAPTION)
            crop = Image.open(io.BytesIO(base64.b64decode(view["png"])))
            doubled = crop.resize((2 * crop.width, 2 * crop.height), Image.Resampling.NEAREST)
            sheet.paste(doubled, (left, top + _CAPTION))
            caption = f"{view['codec']} {view.get('note', '')}"
            ImageDraw.Draw(sheet).text((left + 2, top + 2), caption, fill="black")
    return sheet


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _style(name: str, published: bool, colours: Iterator[str]) -> dict[str, Any]:
    if is_group_curve(name):
        return {"color": "crimson", "linewidth": 1.8, "marker": "D", "markersize": 5, "zorder": 4}
    if is_own_curve(name):
        dashes = "-" if name == QUALITY_CURVE else "--"
        return {"color": "black", "linewidth": 2.4, "linestyle": dashes, "marker": "o", "zorder": 5}
    marks = {"linestyle": ":"} if published else {"marker": "."}
    return {"color": next(colours), "linewidth": 1.1, **marks}


def _curves(result: dict[str, Any], metric: str) -> Figure | None:
    figure = Figure(figsize=(9.5, 5.6), layout="constrained")
    axes = figure.subplots()
    peer_colours, published_colours = itertools.cycle(_COLOURS), itertools.cycle(_COLOURS)
    for name, curve in result["curves"].items():
        pairs = [(point["bpp"], quality_axis(point, metric)) for point in curve["points"]]
        pairs = sorted(pair for pair in pairs if pair[1] is not None)
        colours = published_colours if curve["published"] else peer_colours
        style = _style(name, curve["published"], colours)
        if pairs:
            axes.plot(*zip(*pairs, strict=True), label=name, **style)
        if pairs and not axes.get_xlabel():  # the first curve, ours, sets the view
            (left, bottom), (right, top) = pairs[0], pairs[-1]
            margin = 0.12 * abs((top or 0) - (bottom or 0)) + 0.5
            view = (left / 1.25, right * 1.25), ((bottom or 0) - margin, (top or 0) + margin)
            axes.set_xlabel("bits per pixel")
    if not axes.lines:
        return None
    axes.set(
        xscale="log",
        ylabel=MEASURES[metric].axis_label,
        title=f"Mean over {result['pictures']} pictures",
    )
    if QUALITY_CURVE in result["curves"]:
        axes.set(xlim=view[0], ylim=view[1])
    axes.xaxis.set_major_locator(
        FixedLocator([m * 10.0**e for e in range(-3, 2) for m in (1, 1.5, 2, 3, 5, 7)])
    )
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def _stage_bars(stages: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(9.5, 5.2), layout="constrained")
    names = sorted({stage for by_stage in stages.values() for stage in by_stage} - {"total"})
    for axes, way in zip(figure.subplots(1, 2), ("encode", "decode"), strict=True):
        rows = {
            name.removesuffix(f" {way}"): row for name, row in stages.items() if name.endswith(way)
        }
        totals = [row["total"]["median"] for row in rows.values()]
        axes.bar_label(axes.barh(list(rows), totals, color="lightgrey"), fmt="%.0f", padding=3)
        starts = [0.0] * len(rows)
        for index, name in enumerate(names):
            widths = [row.get(name, {"median": 0})["median"] for row in rows.values()]
            label = name if way == "encode" else None
            axes.barh(list(rows), widths, left=starts, color=colormaps["tab10"](index), label=label)
            starts = [start + width for start, width in zip(starts, widths, strict=True)]
        axes.set(title=way, xlabel="median ms", xlim=(0, 1.15 * max(*totals, *starts)))
        axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=len(names), frameon=False)
    return figure
