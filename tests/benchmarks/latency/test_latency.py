import json
from pathlib import Path
from unittest import mock

import pytest
from PIL import Image

from tdnet.support.threads import usable_cores


def test_latency_reports_every_part(cli, folder):
    sizes = ("--megapixels", 0.01, "--megapixels", 0.02)
    with (
        mock.patch("tdnet_bench.latency.cold._TURNS", 1),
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
        "decode time a pixel, 0.02 / 0.01 megapixels": (
            found["sizes"][1]["decode ms/MP"] / found["sizes"][0]["decode ms/MP"]
        ),
    }
    assert {name: ratios[name] for name in expected} == pytest.approx(expected)
    assert ("two-thread decode / decode" in ratios) == (usable_cores() > 1)
    assert {row["batch"] for row in found["throughput"]} == {1, 4, 16}
    assert found["cold"][0]["baseline"] > 0
    assert found["sizes"][0]["decode peak MB"] > 10
    assert found["endurance"][-1]["pictures"] == 5
    assert found["environment"]["versions"]["pillow"] == Image.__version__
    assert cli("tdnet-bench", "compare", "out", "out").code == 0


def test_an_unknown_tune_is_refused_before_any_output(cli, folder):
    for command in ("latency", "rd"):
        assert cli("tdnet-bench", command, folder, "--tune", "best").refused("no tune 'best'")
    assert not Path("out").exists()
