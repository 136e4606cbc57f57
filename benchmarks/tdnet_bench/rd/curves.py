"""Mean curves from the points, and the BD-rates of TDNet's against all others."""

import json
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from tdnet_bench.metrics.bd_rate import Point, bd_rate
from tdnet_bench.metrics.measures import MEASURES
from tdnet_bench.rd.contenders import is_group_curve, is_own_curve
from tdnet_bench.rd.points import Contender, measure_points
from tdnet_bench.samples import Sample, set_digest

_KODAK_DIGEST = "77c5a61516a74680"


def measure_curves(
    samples: Sequence[Sample], contenders: Sequence[Contender], measures: Sequence[str]
) -> dict[str, Any]:
    rows = measure_points(samples, contenders, measures)
    curves = {contender.name: mean_curve(contender, rows) for contender in contenders}
    if set_digest(samples) == _KODAK_DIGEST:
        curves |= _published_curves()
    (by_group,) = filter(is_group_curve, curves)
    bd_rates = _bd_rates(curves)
    return {
        "pictures": len(samples),
        "set": set_digest(samples),
        "groups": [{"group": point["setting"], **point} for point in curves[by_group]["points"]],
        "curves": curves,
        "bd_rates": bd_rates,
        "against_strongest": against_strongest(bd_rates, curves),
        "per_picture": rows,
    }


def against_strongest(bd_rates: Sequence[Point], curves: dict[str, Any]) -> list[Point]:
    """For each of our curves and each measure, the BD-rate against the peer that fares best."""
    worst: dict[tuple[str, str], Point] = {}
    for entry in bd_rates:
        if not (is_own_curve(entry["anchor"]) or curves[entry["anchor"]]["published"]):
            key = entry["test"], entry["metric"]
            if key not in worst or entry["percent"] > worst[key]["percent"]:
                worst[key] = entry
    return list(worst.values())


def mean_curve(contender: Contender, rows: Sequence[Point]) -> dict[str, Any]:
    points = []
    for setting in contender.settings:
        chosen = [
            row for row in rows if (row["codec"], row["setting"]) == (contender.name, setting)
        ]
        columns = {name: [row[name] for row in chosen] for name in ("bpp", *MEASURES)}
        # A mean over only some of the pictures would not belong to the mean rate.
        means = {
            name: None if None in values else fmean(values) for name, values in columns.items()
        }
        if is_group_curve(contender.name):
            factors, whole = (sum(row[key] for row in chosen) for key in ("factor_bytes", "bytes"))
            means["factor share"] = factors / whole
        points.append({"setting": setting, **means})
    return {"published": False, "source": contender.description, "points": points}


def _published_curves() -> dict[str, Any]:
    entries = json.loads(Path(__file__).with_name("published_kodak.json").read_text("utf-8"))
    return {
        f"{entry['name']} (published)": {
            "published": True,
            "source": entry["source"],
            "points": [
                dict(zip(("bpp", "psnr", "ms_ssim"), p, strict=True))
                for p in entry["bpp_psnr_msssim"]
            ],
        }
        for entry in entries
    }


def _bd_rates(curves: dict[str, Any]) -> list[Point]:
    return [
        {"test": test, "anchor": anchor, **found}
        for test in filter(is_own_curve, curves)
        for anchor in curves
        if anchor != test and not is_group_curve(anchor)
        for metric in MEASURES
        if (found := bd_rate(curves[anchor]["points"], curves[test]["points"], metric))
    ]
