import io
import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image

from tdnet_bench.latency import batches
from tdnet_bench.latency.crops import random_region
from tdnet_bench.latency.sets import nearest_setting
from tests.support import CHECKPOINT, photo

BRIEF = ("--peer", "none", "--seconds", 0, "--largest-batch", 1, "--megapixels", 0.002)
ON_TORCH = ("--backend", "torch", "--ckpt", CHECKPOINT)


class PillowAsNvJpeg:
    def load(self, files):
        return files

    def decode(self, files):
        return [np.asarray(Image.open(io.BytesIO(data))) for data in files]

    pixels = decode

    def encode(self, pictures, quality):
        files = [io.BytesIO() for _ in pictures]
        for picture, file in zip(pictures, files, strict=True):
            Image.fromarray(picture).save(file, "JPEG", quality=quality)
        return [file.getvalue() for file in files]

    def release(self):
        pass


@pytest.fixture
def bench(cli):
    Path("set").mkdir()
    Image.fromarray(photo(64, 96)).save("set/lying.png")
    Image.fromarray(photo(96, 64)).save("set/upright.png")

    def run(*options):
        with mock.patch.object(batches, "SMALL_SIZE", (50, 37)):
            done = cli("tdnet-bench", "latency", "set", *BRIEF, *options)
        assert done.code == 0, done.err
        return json.loads(Path("out/latency.json").read_text())

    return run


def test_batches_race_the_cpu_and_nvjpeg_at_equal_quality(driver, bench):
    with mock.patch.object(batches, "_nvjpeg", return_value=PillowAsNvJpeg()):
        found = bench(*ON_TORCH, "--part", "batches", "--part", "encoding")
    assert (found["environment"]["backend"], found["skipped"]) == ("torch", {})
    steady = [row for row in found["batches"] + found["encoding"] if row.get("steady")]
    assert [row["set"] for row in steady[::3]] == ["96 x 64", "50 x 37", "96 x 64"]
    for ours, cpu, jpeg in zip(steady[::3], steady[1::3], steady[2::3], strict=True):
        assert (ours["codec"], cpu["codec"], jpeg["codec"]) == ("torch", "cpu", "nvjpeg")
        assert ours["bpp"] == pytest.approx(0.5, rel=0.05)
        assert ours["ssimulacra2"] == pytest.approx(cpu["ssimulacra2"], abs=0.5)
        assert jpeg["ssimulacra2"] == pytest.approx(cpu["ssimulacra2"], abs=3)
        assert jpeg["bpp"] > ours["bpp"]
        # The double's figure, whatever the stages' times add up to.
        assert (ours["device busy"], "device busy" in cpu) == (0.5, False)
    assert found["batches"][0]["device MB"] > 0


def test_the_other_parts_run_on_a_gpu_or_say_why_not(gpu, bench):
    parts = ("--part=stages", "--part=steady", "--part=single", "--part=cold")
    found = bench(*ON_TORCH, *parts, "--device", 0)
    assert found["environment"]["gpu"]
    assert {"tucker", "decoder"} <= found["stages"]["TDNet group decode"].keys()
    assert [0 <= row["device busy"] <= 1 for row in found["steady"]] == [True, True]
    assert [row["GPU / CPU"] for row in found["single"]] == pytest.approx(
        [row["GPU ms"] / row["CPU ms"] for row in found["single"]]
    )
    assert list(found["skipped"]) == ["part cold"]


def test_a_missing_nvjpeg_is_named_and_never_replaced(driver, bench):
    with mock.patch.dict("sys.modules", {"tdnet_bench.latency.nvjpeg": None}):
        found = bench(*ON_TORCH, "--part", "encoding")
    assert "needs torchvision" in found["skipped"]["nvjpeg"]
    assert {row["codec"] for row in found["encoding"]} == {"torch", "cpu"}


@pytest.mark.parametrize(("target", "setting"), [(-5, 1), (104, 10), (117, 11), (1e6, 100)])
def test_the_nearest_setting_is_found(target, setting):
    assert nearest_setting(lambda quality: quality**2, target) == setting


def test_random_regions_have_the_usual_areas_and_shapes(random):
    left, top, right, bottom = np.array([random_region(random, 500, 375) for _ in range(500)]).T
    areas, shapes = (right - left) * (bottom - top) / (500 * 375), (right - left) / (bottom - top)
    assert (left.min(), top.min(), right.max(), bottom.max()) == (0, 0, 500, 375)
    assert 0.079 < areas.min() < 0.1 < 0.9 < areas.max()
    assert 0.74 < shapes.min() < 0.8 < 1.25 < shapes.max() < 1.35
