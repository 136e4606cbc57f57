import gc
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tdnet
from tdnet.cli.doctor import PIXEL_BOUNDS
from tdnet.metrics.psnr import psnr
from tests.frozen.freeze import parsed_symbols
from tests.support import ROOT, levels_apart, photo

pytestmark = pytest.mark.filterwarnings("ignore:building the TensorRT")


both = pytest.mark.parametrize("backend", ["tensorrt", "cuda"])
# dB by which two backends' pictures are nearer to each other than to the original
ENCODES_CLOSER_BY = {"fp32": 20, "fp16": 10}


def assert_files_cross_over(first, second, picture, precision, **target):
    bound, closer_by = PIXEL_BOUNDS[precision], ENCODES_CLOSER_BY[precision]
    files = [codec.encode(picture, **target) for codec in (first, second)]
    decoded = [[np.asarray(codec.decode(data)) for codec in (first, second)] for data in files]
    assert max(levels_apart(*pair) for pair in decoded) <= bound
    assert len(files[0]) == pytest.approx(len(files[1]), rel=0.03)
    assert psnr(picture, decoded[0][0]) == pytest.approx(psnr(picture, decoded[1][0]), abs=0.2)
    # Equal totals can hide a few wrong symbols, so hold the two encodes to each other as well.
    # They may differ only where a value lay on the edge between two roundings.
    assert psnr(decoded[0][0], decoded[1][0]) > psnr(picture, decoded[1][0]) + closer_by
    if not tdnet.info(files[0]).group:  # a group's symbols are in bases that each finds for itself
        ours, theirs = (np.concatenate(parsed_symbols(second, data), axis=None) for data in files)
        assert levels_apart(ours, theirs) <= 1
        assert np.count_nonzero(ours != theirs) <= np.count_nonzero(theirs) / 10 ** (closer_by / 10)


@pytest.mark.parametrize("target", [{"quality": 60}, {"group": 3}], ids=str)
def test_files_cross_over_with_the_cpu(gpu, codec, open_on_gpu, target):
    with open_on_gpu() as on_gpu:
        assert on_gpu.backend != "cpu"
        assert_files_cross_over(on_gpu, codec, photo(50, 350), "fp32", **target)


def test_half_precision_files_cross_over(gpu, codec, half_engine, open_on_gpu):
    with open_on_gpu(half_engine) as on_gpu:
        assert_files_cross_over(on_gpu, codec, photo(), "fp16", quality=70)


def test_the_papers_layer_runs_on_the_gpu(gpu, open_on_gpu, tmp_path):
    engine = shutil.copytree(ROOT / "tests/frozen/v1/paper", tmp_path / "engine")
    checkpoint = ROOT / "tests/frozen/v1/paper.pt"
    with open_on_gpu(engine, checkpoint) as on_gpu, tdnet.Codec(engine, backend="cpu") as cpu:
        for group in (1, 6):
            assert_files_cross_over(on_gpu, cpu, photo(), "fp32", group=group)


@pytest.mark.parametrize("open_on_gpu", ["tensorrt", "torch"], indirect=True)
def test_a_picture_larger_than_the_profile_runs_in_pieces(gpu, codec, open_on_gpu):
    picture = photo(32, 1700)
    with open_on_gpu() as on_gpu:
        assert picture.shape[1] > 8 * on_gpu.models.default.manifest.largest_window
        assert_files_cross_over(on_gpu, codec, picture, "fp32", quality=50)


def test_one_codec_serves_many_threads(gpu, open_on_gpu):
    batch = [photo(32 + 32 * index, 64) for index in range(6)]  # a card may round a batch otherwise
    with open_on_gpu(threads=3) as on_gpu, ThreadPoolExecutor(3) as pool:
        files = [on_gpu.encode(picture) for picture in batch]
        assert list(pool.map(on_gpu.encode, batch)) == list(on_gpu.encode_many(batch)) == files
        assert list(on_gpu.decode_many(files)) == [on_gpu.decode(data) for data in files]


@both
@pytest.mark.parametrize("closed", [True, False], ids=["closed", "forgotten"])
def test_everything_is_freed_inside_the_context(driver, backend, closed):
    gc.collect()
    with driver.counting("live", "calls_without_context", "context_depth") as changes:
        codec = tdnet.Codec(backend=backend, threads=2)
        list(codec.decode_many(list(codec.encode_many([photo()] * 3))))
        assert driver["live"] > 0
        if closed:
            with ThreadPoolExecutor(1) as other_thread:
                other_thread.submit(codec.close).result()
        else:
            del codec
            gc.collect()
    assert changes == {"live": 0, "calls_without_context": 0, "context_depth": 0}


@both
def test_running_out_of_device_memory_leaves_the_codec_usable(driver, backend):
    with tdnet.Codec(backend=backend, threads=1) as codec:
        before = codec.encode(photo())
        driver["largest_allocation"] = 500_000
        with pytest.raises(tdnet.TDNetError, match="GPU is out of memory"):
            codec.encode(photo(320, 320))
        assert driver["context_depth"] == 0
        assert codec.encode(photo()) == before
