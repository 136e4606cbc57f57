"""The study's figures are measured on real files."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

import tdnet
from reproduction.losses import psnr_by_part
from reproduction.runs import Networks
from tdnet_bench.journal import Journal
from tdnet_bench.metrics.bd_rate import Point, bd_rate, rising_curve
from tdnet_bench.peers import PEERS
from tdnet_bench.rd.contenders import OwnFiles, own_contenders
from tdnet_bench.rd.curves import mean_curve
from tdnet_bench.rd.points import Contender, measure_points
from tdnet_bench.samples import Sample, find_samples
from tdnet_export.folder import export_folder
from tdnet_train.checkpoint import load_checkpoint
from tdnet_train.settings import PAPER_GROUPS

ALL_IN_ONE = "all-in-one network"
ANCHORS = ("JPEG", "JPEG 2000")
_MEASURES = ("psnr", "ms_ssim")
_GROUPS = range(1, len(PAPER_GROUPS) + 1)


def measure_networks(networks: Networks, kodak: Path, mcmaster: Path, work: Path) -> dict[str, Any]:
    journal, samples = Journal(work / "points.journal"), find_samples(kodak)
    main = {ALL_IN_ONE: networks.all_in_one}
    on_kodak = _measure_set(main | networks.others, samples, work, journal)
    single_rate = []
    for number, path in enumerate(networks.single_rate, start=1):
        (point,) = _group_points(path, [number], samples, work, journal)
        single_rate.append(point | {"lead": lead(point, on_kodak["curves"][ALL_IN_ONE])})
    codec, identity = load_checkpoint(networks.all_in_one)[0], networks.all_in_one.read_bytes()
    return {
        "checkpoint sha256": hashlib.sha256(identity).hexdigest(),
        "kodak": on_kodak,
        "mcmaster": _measure_set(main, find_samples(mcmaster), work, journal),
        "single rate": single_rate,
        "psnr by part": journal.once((identity, samples), lambda: psnr_by_part(codec, samples)),
    }


def lead(point: Point, curve: Sequence[Point]) -> float:
    """The lead is in dB, over the curve at the same rate. Past its ends the curve goes on."""
    rates, psnrs = zip(*rising_curve(curve, "psnr"), strict=True)
    line = make_interp_spline(np.log(rates), psnrs, k=1)
    return float(point["psnr"] - line(np.log(point["bpp"])))


def _measure_set(
    checkpoints: dict[str, Path], samples: Sequence[Sample], work: Path, journal: Journal
) -> dict[str, Any]:
    curves = {
        name: _group_points(path, _GROUPS, samples, work, journal)
        for name, path in checkpoints.items()
    }
    for peer in (peer for peer in PEERS if peer.name in ANCHORS):
        curves[peer.name] = _points(Contender.of_peer(peer, journal), samples)
    bd_rates = [
        {"test": test, "anchor": anchor, **found}
        for test in checkpoints
        for anchor in ANCHORS
        for measure in _MEASURES
        if (found := bd_rate(curves[anchor], curves[test], measure))
    ]
    return {"pictures": len(samples), "curves": curves, "bd_rates": bd_rates}


def _group_points(
    checkpoint: Path, groups: Sequence[int], samples: Sequence[Sample], work: Path, journal: Journal
) -> list[Point]:
    engine = work / "engine"
    export_folder(load_checkpoint(checkpoint)[0], engine, "fp32", force=True)
    with tdnet.Codec(engine) as codec:
        (contender,) = own_contenders(codec, OwnFiles(groups=groups), journal)
        return _points(contender, samples)


def _points(contender: Contender, samples: Sequence[Sample]) -> list[Point]:
    points = mean_curve(contender, measure_points(samples, [contender], _MEASURES))["points"]
    return [{name: value for name, value in point.items() if value is not None} for point in points]
