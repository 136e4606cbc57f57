"""Regressions between two results: in rate at equal quality, and in time relative to the peers."""

from pathlib import Path
from typing import Any, NamedTuple

from tdnet.errors import TDNetError
from tdnet_bench.metrics.bd_rate import bd_rate
from tdnet_bench.rd.curves import GROUP_CURVE, QUALITY_CURVE
from tdnet_bench.report.folder import KINDS, read_json


class Change(NamedTuple):
    measure: str
    percent: float  # positive is worse
    regressed: bool


def compare(
    before: Path, after: Path, rate_tolerance: float, speed_tolerance: float
) -> list[Change]:
    try:
        old, new = _results(before), _results(after)
        changes = []
        for kind in sorted(old.keys() & new.keys()):
            if old[kind]["set"] != new[kind]["set"]:
                raise TDNetError(f"the two {kind} results are of different pictures; use one set.")
            found = (_rate_changes if kind == "rd" else _speed_changes)(old[kind], new[kind])
            tolerance = rate_tolerance if kind == "rd" else speed_tolerance
            changes += [
                Change(name, percent, percent > tolerance) for name, percent in found.items()
            ]
    except (KeyError, TypeError, AttributeError):
        raise TDNetError(f"{before} or {after} is not from tdnet-bench; give its output.") from None
    if not changes:
        raise TDNetError(f"{before} and {after} have no measure in common; run the same benchmark.")
    return changes


def _results(path: Path) -> dict[str, Any]:
    files = [path / f"{kind}.json" for kind in KINDS] if path.is_dir() else [path]
    results = [read_json(file) for file in files if file is path or file.exists()]
    return {result["kind"]: result for result in results}


def _rate_changes(old: dict[str, Any], new: dict[str, Any]) -> dict[str, float]:
    changes = {}
    for name in (QUALITY_CURVE, GROUP_CURVE):
        if name in old["curves"] and name in new["curves"]:
            found = bd_rate(old["curves"][name]["points"], new["curves"][name]["points"], "psnr")
            if found is None:
                raise TDNetError(f"the two {name} curves share no range of PSNR; check the models.")
            changes[f"{name}, BD-rate"] = found["percent"]
    return changes


def _speed_changes(old: dict[str, Any], new: dict[str, Any]) -> dict[str, float]:
    before, after = old.get("ratios", {}), new.get("ratios", {})
    return {name: 100 * (after[name] / before[name] - 1) for name in before if name in after}
