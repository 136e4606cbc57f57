"""Bjontegaard rate differences, with the range that they hold for."""

import math
from collections.abc import Sequence
from typing import Any

import bjontegaard

from tdnet_bench.metrics.measures import MEASURES

Point = dict[str, Any]


def quality_axis(point: Point, metric: str) -> float | None:
    """The point's place on the scale that the measure is compared on, if it has a finite one."""
    if point.get(metric) is None:
        return None
    place = MEASURES[metric].axis(point[metric])
    return place if math.isfinite(place) else None


def bd_rate(anchor: Sequence[Point], test: Sequence[Point], metric: str) -> Point | None:
    """Per cent more bits in `test`; None if the curves share no range.

    `overlap` is the shared part of the two quality ranges over their union.
    """
    curves = [rising_curve(points, metric) for points in (anchor, test)]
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


def rising_curve(points: Sequence[Point], metric: str) -> list[tuple[float, float]]:
    """(bpp, quality), less the points that a smaller file beats, so that it can be interpolated."""
    curve: list[tuple[float, float]] = []
    for point in sorted(points, key=lambda point: point["bpp"]):
        quality = quality_axis(point, metric)
        if quality is not None and (
            not curve or (point["bpp"] > curve[-1][0] and quality > curve[-1][1])
        ):
            curve.append((point["bpp"], quality))
    return curve
