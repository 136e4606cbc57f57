import json
from pathlib import Path

import numpy as np
import OpenEXR
import pytest
from scipy.ndimage import gaussian_filter

from tdnet_bench.hdr import in_pq
from tdnet_bench.metrics.in_torch import hdr_cvvdp
from tests.runtime.deep.support import pq_of, scene


def write_exr(path, light):
    OpenEXR.File({}, {"RGB": np.ascontiguousarray(light, np.float32)}).write(str(path))


def test_the_score_is_that_of_the_authors_program():
    nits = 2000 * scene(128, 160) ** 5
    blurred = gaussian_filter(nits, (1.5, 1.5, 0)) * (1, 1.05, 1)
    assert hdr_cvvdp(nits)(blurred) == pytest.approx(8.634, abs=0.04)  # cvvdp 0.5.7, within 3 %


def test_1_is_100_nits_in_the_wider_primaries(tmp_path):
    write_exr(tmp_path / "a.exr", [[(1, 1, 1), (1, 0, 0)]])
    nits = 100 * np.array([(1, 1, 1), (0.6274, 0.0691, 0.0164)])  # ITU-R BT.2087
    assert np.abs(in_pq(tmp_path / "a.exr")[0] - 1023 * pq_of(nits)).max() < 0.6


def test_it_reports_each_tune_and_compare_sees_a_loss(cli):
    Path("set").mkdir()
    write_exr("set/a.exr", 5 * scene() ** 3)
    assert cli("tdnet-bench", "hdr", "set", "-o", "out", "--backend", "cpu").code == 0
    result = json.loads(Path("out/hdr.json").read_text())
    assert [row["curve"] for row in result["means"]] == ["TDNet looks", "TDNet psnr"]
    assert "10-bit AVIF" in Path("out/report.html").read_text()
    result["means"][1]["psnr"] += 5
    Path("worse.json").write_text(json.dumps(result))
    assert cli("tdnet-bench", "compare", "out", "out").code == 0
    assert cli("tdnet-bench", "compare", "out", "worse.json").code == 1
