"""Regressions between two results, in everything that both of them measured."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

from tdnet.errors import TDNetError
from tdnet_bench.metrics.bd_rate import Point, bd_rate, rising_curve
from tdnet_bench.metrics.measures import MEASURES
from tdnet_bench.rd.contenders import is_own_curve
from tdnet_bench.report.folder import KINDS, read_json

Result = dict[str, Any]


class Tolerances(NamedTuple):
    """Per cent by which a figure may get worse."""

    bd_rate: float
    lost_range: float
    ratio: float
    time: float
    memory: float


class Change(NamedTuple):
    measure: str
    percent: float | None  # positive is worse; None if the later result lacks the measure
    tolerance: float

    @property
    def regressed(self) -> bool:
        return self.percent is not None and not self.percent <= self.tolerance  # NaN fails

    @property
    def verdict(self) -> str:
        if self.percent is None:
            return "not in B"
        return "REGRESSION" if self.regressed else "ok"


def find_changes(before: Path, after: Path, tolerances: Tolerances) -> list[Change]:
    try:
        old, new = _results(before), _results(after)
        changes: list[Change] = []
        for kind in sorted(old.keys() & new.keys()):
            if old[kind]["set"] != new[kind]["set"]:
                raise TDNetError(f"the two {kind} results are of different pictures; use one set.")
            finders = {
                "rd": _rd_changes,
                "latency": _latency_changes,
                "screens": _screens_changes,
                "hdr": _hdr_changes,
            }
            changes += finders[kind](old[kind], new[kind], tolerances)
    except (KeyError, TypeError, AttributeError, ValueError, ZeroDivisionError):
        raise TDNetError(f"{before} or {after} is not from tdnet-bench; give its output.") from None
    if all(change.percent is None for change in changes):
        raise TDNetError(f"{before} and {after} have no measure in common; run the same benchmark.")
    return changes + [Change(f"{kind}.json", None, 0) for kind in old if kind not in new]


def _results(path: Path) -> dict[str, Result]:
    files = [path / f"{kind}.json" for kind in KINDS] if path.is_dir() else [path]
    results = [read_json(file) for file in files if file is path or file.exists()]
    return {result["kind"]: result for result in results}


def _rd_changes(old: Result, new: Result, tolerances: Tolerances) -> Iterator[Change]:
    for name in filter(is_own_curve, old["curves"]):
        before = old["curves"][name]["points"]
        after = new["curves"][name]["points"] if name in new["curves"] else []
        for metric, measure in MEASURES.items():
            label = f"{name}, {measure.title}"
            if not _scored(before, metric):
                continue
            if _scored(after, metric):
                yield from _curve_changes(label, before, after, metric, tolerances)
            else:
                yield Change(label, None, 0)


def _scored(points: Sequence[Point], metric: str) -> list[Point]:
    return [point for point in points if point.get(metric) is not None]


def _curve_changes(
    label: str, before: Sequence[Point], after: Sequence[Point], metric: str, tolerances: Tolerances
) -> Iterator[Change]:
    """A BD-rate sees only the range that both curves have, and only the points that rise."""
    old, new = rising_curve(before, metric), rising_curve(after, metric)
    if len(old) < 2:
        return
    if found := bd_rate(before, after, metric):
        yield Change(f"{label}, BD-rate", found["percent"], tolerances.bd_rate)
    lost = _lost_range(old, new) if new else 1
    yield Change(f"{label}, range lost", 100 * lost, tolerances.lost_range)
    fallen = len(old) / len(before) - len(new) / len(after)
    yield Change(f"{label}, points that a smaller file beats", 100 * fallen, 0)


def _lost_range(old: Sequence[tuple[float, float]], new: Sequence[tuple[float, float]]) -> float:
    """The share lost at the top, in quality, plus that lost at the bottom, in log size."""
    (least_bpp, worst), (most_bpp, best) = old[0], old[-1]
    at_the_top = (best - new[-1][1]) / (best - worst)
    at_the_bottom = math.log(new[0][0] / least_bpp) / math.log(most_bpp / least_bpp)
    return max(at_the_top, 0) + max(at_the_bottom, 0)


def _screens_changes(old: Result, new: Result, tolerances: Tolerances) -> Iterator[Change]:
    for kind, tolerance in (("sizes", tolerances.bd_rate), ("times", tolerances.ratio)):
        for name, before in old[kind].items():
            after = new[kind].get(name)
            percent = after and 100 * (after["geometric mean"] / before["geometric mean"] - 1)
            yield Change(f"screenshots, {name}", percent, tolerance)
    if "TDNet" in old["scores"]:
        points_lost = old["scores"]["TDNet"] - new["scores"]["TDNet"]
        yield Change("screenshots, SSIMULACRA 2 out of 100", points_lost, tolerances.bd_rate)


def _hdr_changes(old: Result, new: Result, tolerances: Tolerances) -> Iterator[Change]:
    later = {row["curve"]: row for row in new["means"]}
    for row in old["means"]:
        for metric in sorted(key for key in row.keys() & MEASURES if row[key] is not None):
            after = later.get(row["curve"], {}).get(metric)
            percent = None if after is None else 100 * ((100 + after) / (100 + row[metric]) - 1)
            label = f"HDR, {row['curve']}, {MEASURES[metric].title}"
            yield Change(label, percent, tolerances.bd_rate)


def _latency_changes(old: Result, new: Result, tolerances: Tolerances) -> Iterator[Change]:
    slowdown = _machine_slowdown(old, new)
    for costs, allowance, tolerance in (
        (_ratios, 1.0, tolerances.ratio),
        (_times, slowdown, tolerances.time),
        (_megabytes, 1.0, tolerances.memory),
    ):
        before, after = costs(old), costs(new)
        for name, cost in before.items():
            percent = 100 * (after[name] / (cost * allowance) - 1) if name in after else None
            yield Change(name, percent, tolerance)


def _machine_slowdown(old: Result, new: Result) -> float:
    """How much longer the peers took in the later run; 1 if the runs share none."""
    before, after = _medians(old), _medians(new)
    peers = [name for name in before if name in after and not is_own_curve(name)]
    return geometric_mean([after[name] / before[name] for name in peers] or [1])


def _medians(result: Result) -> dict[str, float]:
    return {name: stages["total"]["median"] for name, stages in result.get("stages", {}).items()}


def _ratios(result: Result) -> dict[str, float]:
    return dict(result.get("ratios", {}))


def _times(result: Result) -> dict[str, float]:
    """TDNet's, each in a unit of its own."""
    times = {name: time for name, time in _medians(result).items() if is_own_curve(name)}
    for way in ("encode", "decode"):
        for row in result.get("throughput", []):
            name = f"{way} time in a batch of {row['batch']}, threads: {row['threads']}"
            times[name] = 1 / row[way]
        for row in result.get("cold", []):
            times[f"cold {way}, threads: {row['threads']}"] = row[way]
        for row in result.get("sizes", []):
            times[f"{way} time, {_size_label(row)}"] = row[f"{way} ms/MP"]
    for row in result.get("steady", []):
        times[f"steady {row['way']} time, threads: {row['threads']}"] = 1 / row["MP/s"]
    for row in result.get("pillow", []):
        times["cold Pillow open"] = row["TDNet"]
    for part in ("batches", "encoding"):
        for row in result.get(part, []):
            if row.get("steady") and row["codec"] != "nvjpeg":
                times[f"{part} of {row['set']}, {row['codec']}"] = 1 / row["MP/s"]
    return times


def _megabytes(result: Result) -> dict[str, float]:
    peaks = {
        f"{way} peak memory, {_size_label(row)}": row[f"{way} peak MB"]
        for row in result.get("sizes", [])
        for way in ("encode", "decode")
    }
    for row in result.get("steady", []):
        if row.get("device MB", 0) > 0:
            peaks[f"device memory after steady {row['way']}"] = row["device MB"]
    return peaks | {
        f"memory after {row['pictures']} pictures": row["resident MB"]
        for row in result.get("endurance", [])
    }


def _size_label(row: Result) -> str:
    return f"{row['megapixels']:g} megapixels, threads: {row['threads']}"
