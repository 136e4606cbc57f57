import json
from pathlib import Path
from unittest import mock

import pytest
from PIL import Image

from tdnet.support.threads import usable_cores
from tdnet_bench.latency.calls import _timed
from tdnet_bench.latency.processes import run_python
from tdnet_bench.latency.steady import what_limits


def test_latency_reports_every_part(cli, folder):
    sizes = ("--megapixels", 0.01, "--megapixels", 0.02, "--seconds", 0, "--largest-batch", 1)
    with (
        mock.patch("tdnet_bench.latency.cold._TURNS", 1),
        mock.patch("tdnet_bench.latency.cold._OPENINGS", 1),
        mock.patch("tdnet_bench.latency.parts._LEAST_MEGAPIXELS_FOR_FLATNESS", 0),
    ):
        done = cli("tdnet-bench", "latency", folder, "--peer", "avif", *sizes, "--endurance", 5)
    assert done.code == 0, done.err
    found = json.loads(Path("out/latency.json").read_text())
    stages, ratios = found["stages"], found["ratios"]
    for stage in ("cabac", "decoder", "total"):
        summary = stages["TDNet group decode"][stage]
        assert 0 < summary["median"] <= summary["p95"] <= summary["p99"]

    def median(operation):
        return stages[operation]["total"]["median"]

    # With one picture, a ratio is that of two medians.
    expected = {
        "encode / AVIF encode": median("TDNet encode") / median("AVIF encode"),
        "decode / AVIF decode": median("TDNet decode") / median("AVIF decode"),
        "group encode / encode": median("TDNet group encode") / median("TDNet encode"),
        "group decode / decode": median("TDNet group decode") / median("TDNet decode"),
        "size target encode / encode": median("TDNet size target encode") / median("TDNet encode"),
        "cold Pillow open / NumPy and AVIF": (
            found["pillow"][0]["TDNet"] / found["pillow"][0]["NumPy and AVIF"]
        ),
        "random resized crop / AVIF's": (
            found["crops"][1]["crops a second"] / found["crops"][0]["crops a second"]
        ),
        "decode time a pixel, 0.02 / 0.01 megapixels": (
            found["sizes"][1]["decode ms/MP"] / found["sizes"][0]["decode ms/MP"]
        ),
    }
    assert {name: ratios[name] for name in expected} == pytest.approx(expected)
    efficiency = found["efficiency"]
    assert efficiency["synthesis, multiplications a pixel"] > 624  # the filter's alone
    assert efficiency["synthesis / its limit"] == pytest.approx(
        efficiency["one core's peak, GMAC/s"] / efficiency["synthesis, GMAC/s"]
    )
    assert efficiency["parse / its limit"] == pytest.approx(
        efficiency["parse, ns a decision"] / efficiency["bare arithmetic decoder, ns a decision"]
    )
    assert ("two-thread decode / decode" in ratios) == (usable_cores() > 1)
    assert {row["batch"] for row in found["throughput"]} == {1, 4, 16}
    for row in found["steady"]:
        assert 0 < row["median ms"] <= row["p95 ms"] <= row["p99 ms"]
        assert (row["limit"].endswith("on the CPU"), "device MB" in row) == (True, False)
    assert found["crops"][0]["bpp"] == pytest.approx(found["crops"][1]["bpp"], rel=0.05)
    assert {row["codec"] for row in found["batches"] + found["encoding"]} == {"cpu"}
    assert found["skipped"] == {"part single": "it compares a GPU with the CPU"}
    assert found["cold"][0]["baseline"] > 0
    calls = {row.pop("call"): row for row in found["calls"]}
    assert {"encode", "decode, reduce 2", "Pillow's open", "tdnet decode"} < calls.keys()
    assert all(row.keys() == {"32 x 32", "32 x 32, ms"} for row in calls.values())
    assert found["sizes"][0]["decode peak MB"] > 10
    assert found["endurance"][-1]["pictures"] == 5
    assert found["environment"]["versions"]["pillow"] == Image.__version__
    assert cli("tdnet-bench", "compare", "out", "out").code == 0


def test_calls_are_timed_in_order_and_a_shared_one_only_once():
    clock, made = [0.0], []

    def taking(seconds):
        def call():
            clock[0] += seconds
            made.append(seconds)

        return call

    theirs = taking(0.5)
    with mock.patch("tdnet_bench.latency.calls._processor_time", side_effect=lambda: clock[0]):
        timed = _timed([("slow", taking(2), theirs), ("quick", taking(2**-8), theirs)])
    assert timed == {"slow": (2, 0.5), "quick": (2**-8, 0.5)}
    assert made == [2, 0.5, *[2**-8] * 5]


def test_a_timed_process_has_bytecode_where_python_is_told_to_write_none(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "checkout.py").touch()
    run_python("-c", "import checkout", bytecode=tmp_path / "cache")
    (compiled,) = tmp_path.rglob("checkout.*.pyc")
    assert compiled.is_relative_to(tmp_path / "cache")


def test_an_unknown_tune_is_refused_before_any_output(cli, folder):
    for command in ("latency", "rd"):
        assert cli("tdnet-bench", command, folder, "--tune", "best").refused("no tune 'best'")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("busy", "limit"),
    [
        ({"threads busy": 0.5, "device busy": 0.8}, "decoder on the GPU"),
        ({"threads busy": 0.9, "device busy": 0.8}, "cabac on the CPU"),
        ({"threads busy": 0.5}, "decoder on the CPU"),
    ],
)
def test_the_limit_is_the_longest_stage_of_the_busier_side(busy, limit):
    spent = {"total": 5000, "cabac": 500, "assemble": 50, "decoder": 700, "upload": 100}
    assert what_limits(spent, busy) == limit
