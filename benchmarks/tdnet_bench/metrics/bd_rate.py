"""Bjontegaard rate differences, with the range that they hold for."""

import math
from collections.abc import Sequence
from typing import Any

import bjontegaard

METRICS = ("psnr", "ms_ssim", "ssimulacra2")
Point = dict[str, Any]


def quality_axis(point: Point, metric: str) -> float | None:
    """MS-SSIM is compared and drawn in dB."""
    value: float | None = point.get(metric)
    if value is None or not math.isfinite(value):
        return None
    if metric == "ms_ssim":
        return -10 * math.log10(1 - value) if value < 1 else None
    return value


def bd_rate(anchor: Sequence[Point], test: Sequence[Point], metric: str) -> Point | None:
    """Per cent more bits in `test`; None if the curves share no range.

    `overlap` is the shared part of the two quality ranges over their union.
    """
    curves = [_rising(points, metric) for points in (anchor, test)]
    if min(map(len, curves)) < 2:
        return None
    starts, ends = ([curve[end][1] for curve in curves] for end in (0, -1))
    low, high = max(starts), min(ends)
    if low >= high:
        return None
    columns = [column for curve in curves for column in zip(*curve, strict=True)]
    percent = bjontegaard.bd_rate(
        *columns, method="pchip", require_matching_points=False, min_overlap=0
    )
    overlap = (high - low) / (max(ends) - min(starts))
    return {"metric": metric, "percent": float(percent), "overlap": overlap, "range": [low, high]}


def _rising(points: Sequence[Point], metric: str) -> list[tuple[float, float]]:
    """Without points that a smaller file beats: interpolation needs a rising curve."""
    curve: list[tuple[float, float]] = []
    for point in sorted(points, key=lambda point: point["bpp"]):
        quality = quality_axis(point, metric)
        if quality is not None and (
            not curve or (point["bpp"] > curve[-1][0] and quality > curve[-1][1])
        ):
            curve.append((point["bpp"], quality))
    return curve
