import json
import re
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet.images.psnr import psnr
from tdnet_bench import peers
from tdnet_bench.rd import curves as rate_distortion
from tdnet_bench.samples import find_samples, set_digest
from tests.support import ROOT, outside_data, photo

HOSTILE_NAME = "<img src=x onerror=alert(1)>$\\bad$[bold].png"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "set").mkdir()
    Image.fromarray(photo(64, 96)).save(tmp_path / "set" / HOSTILE_NAME)
    return "set"


def result(path):
    return json.loads(Path(path).read_text())


def test_rd_measures_real_files_beside_all_peers(cli, folder):
    assert cli("tdnet-bench", "rd", folder).code == 0
    found, data = result("out/rd.json"), tdnet.encode(photo(), group=3)
    assert found["groups"][2]["bpp"] == 8 * len(data) / (64 * 96)
    assert found["groups"][2]["psnr"] == pytest.approx(
        psnr(photo(), np.asarray(tdnet.decode(data)))
    )
    assert list(found["curves"]) == ["TDNet", "TDNet groups", *(peer.name for peer in peers.PEERS)]
    for curve in list(found["curves"].values())[2:]:
        assert curve["points"][0]["bpp"] < curve["points"][-1]["bpp"]
    page = Path("out/report.html").read_text()
    assert "&lt;img src=x onerror" in page
    assert all(source.startswith('"data:') for source in re.findall(r"<img [^>]*src=(\S+)", page))
    assert Image.open("out/rd-psnr.png").width > 800


def test_rd_takes_one_group_and_an_effort_and_counts_the_factors(cli, folder, trained):
    only = ("rd", folder, "--peer", "none", "--crops", 0, "--group", 2)
    assert cli("tdnet-bench", *only, "--effort", 2, "--psnr-only").code == 0
    (row,) = result("out/rd.json")["per_picture"]
    assert row["bytes"] == len(tdnet.encode(photo(), group=2, effort=2))
    assert row["ssimulacra2"] is None
    assert cli("tdnet-bench", *only, "--engine", trained("paper", "paper") / "engine").code == 0
    (paper,) = result("out/rd.json")["per_picture"]
    # Aligned factors are mostly a list of dropped slices; principal ones have a number an entry.
    entries = 8 * 7 + 12 * 10 + 32 * 26
    assert 0 < row["factor_bytes"] < entries / 8 < paper["factor_bytes"] < paper["bytes"]


def test_a_stopped_run_keeps_what_it_finished_and_a_missing_peer_is_named(cli, folder):
    point, calls = rate_distortion._point, []

    def stopping(*arguments):
        calls.append(arguments)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return point(*arguments)

    with (
        mock.patch.object(rate_distortion, "_point", stopping),
        mock.patch.object(peers, "_writable_formats", set),
    ):
        runs = [cli("tdnet-bench", "rd", folder, "--peer", "heic", "--crops", 0) for _ in range(2)]
    assert [done.code for done in runs] == [130, 0]
    assert len(calls) == len(result("out/rd.json")["per_picture"]) + 1
    assert "not installed; it needs pillow-heif" in runs[1].out


def test_latency_reports_every_part(cli, folder):
    options = ("--peer", "avif", "--repeats", 2, "--megapixels", 0.01, "--endurance", 5)
    with mock.patch("tdnet_bench.latency.processes._COLD_REPEATS", 1):
        assert cli("tdnet-bench", "latency", folder, *options).code == 0
    found = result("out/latency.json")
    for stage in ("cabac", "quantizer", "tucker", "decoder", "total"):
        summary = found["stages"]["TDNet group decode"][stage]
        assert 0 < summary["median"] <= summary["p95"] <= summary["p99"]
    assert found["ratios"]["decode / AVIF decode"] > 0
    assert {row["batch"] for row in found["throughput"]} == {1, 4, 16}
    assert found["cold"][0]["baseline"] > 0
    assert found["sizes"][0]["decode peak MB"] > 10
    assert found["endurance"][-1]["pictures"] == 5
    assert found["environment"]["versions"]["pillow"] == Image.__version__


@pytest.mark.parametrize(
    ("rate", "time", "code"), [(1, 1, 0), (0.9, 0.5, 0), (1.02, 1, 1), (1, 1.3, 1)]
)
def test_compare_fails_on_a_regression_in_rate_or_speed(cli, rate, time, code):
    for name, (scale, slowdown) in {"a": (1, 1), "b": (rate, time)}.items():
        Path(name).mkdir()
        points = [
            {"bpp": scale * bpp, "psnr": value} for bpp, value in ((0.2, 29), (0.5, 33), (1, 37))
        ]
        Path(name, "rd.json").write_text(
            json.dumps({"kind": "rd", "set": "x", "curves": {"TDNet": {"points": points}}})
        )
        Path(name, "latency.json").write_text(
            json.dumps({"kind": "latency", "set": "x", "ratios": {"decode": 9 * slowdown}})
        )
    done = cli("tdnet-bench", "compare", "a", "b")
    assert (done.code, "REGRESSION" in done.out) == (code, bool(code))


def test_compare_refuses_what_it_cannot_compare(cli):
    for name, content in {
        "a": {"kind": "rd", "set": "x"},
        "b": {"kind": "rd", "set": "y"},
        "c": {"kind": "latency"},
        "d": [],
    }.items():
        Path(name).write_text(json.dumps(content))
    for other, words in {
        "b": "different pictures",
        "c": "no measure in common",
        "d": "not from tdnet-bench",
        "e": "cannot read",
    }.items():
        assert cli("tdnet-bench", "compare", "a", other).refused(words)


def test_kodak_is_recognised_and_the_committed_results_are_this_models(codec):
    committed = result(ROOT / "benchmarks/results/kodak/rd.json")
    assert committed["environment"]["model"] == codec.model_id
    samples = find_samples(outside_data("kodak"))
    assert set_digest(samples) == committed["set"]
    assert committed["curves"]["VTM (published)"]["published"]
    row = committed["per_picture"][3]
    assert (row["picture"], row["codec"]) == (samples[0].name, "TDNet")
    assert len(codec.encode(samples[0].load(), quality=row["setting"])) == pytest.approx(
        row["bytes"], rel=0.002
    )
