"""Rate-distortion curves and stage bars, as PNG."""

import io
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator, ScalarFormatter

from tdnet_bench.metrics.bd_rate import METRICS, quality_axis
from tdnet_bench.rd.curves import GROUP_CURVE, QUALITY_CURVE

_AXIS_LABELS = {"psnr": "RGB PSNR (dB)", "ms_ssim": "MS-SSIM (dB)", "ssimulacra2": "SSIMULACRA 2"}
_OUR_STYLES: dict[str, dict[str, Any]] = {
    QUALITY_CURVE: {
        "color": "black",
        "linewidth": 2.4,
        "marker": "o",
        "markersize": 5,
        "zorder": 5,
    },
    GROUP_CURVE: {
        "color": "crimson",
        "linewidth": 1.8,
        "marker": "D",
        "markersize": 5,
        "zorder": 4,
    },
}
_COLOURS = [
    f"tab:{name}"
    for name in ("gray", "brown", "olive", "blue", "green", "orange", "purple", "cyan")
]


def plots_of(result: dict[str, Any]) -> dict[str, bytes]:
    """By file name."""
    if result["kind"] == "rd":
        figures = {f"rd-{metric}.png": _curves(result, metric) for metric in METRICS}
    else:
        figures = (
            {"latency-stages.png": _stage_bars(result["stages"])} if "stages" in result else {}
        )
    return {name: _png(figure) for name, figure in figures.items() if figure}


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _curves(result: dict[str, Any], metric: str) -> Figure | None:
    figure = Figure(figsize=(9.5, 5.6), layout="constrained")
    axes = figure.subplots()
    drawn = {False: 0, True: 0}
    for name, curve in result["curves"].items():
        pairs = [(point["bpp"], quality_axis(point, metric)) for point in curve["points"]]
        pairs = sorted(pair for pair in pairs if pair[1] is not None)
        published = curve["published"]
        style = _OUR_STYLES.get(name)
        if style is None:
            colour = _COLOURS[drawn[published] % len(_COLOURS)]
            style = {"color": colour, "linewidth": 1.1} | (
                {"linestyle": ":"} if published else {"marker": "."}
            )
            drawn[published] += 1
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
        xscale="log", ylabel=_AXIS_LABELS[metric], title=f"Mean over {result['pictures']} pictures"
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
    figure = Figure(figsize=(9.5, 4.2), layout="constrained")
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
