"""The cuda backend decodes a light model's files in our own kernels alone."""

import math
import sys
from contextlib import ExitStack
from functools import cache
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tdnet
from tdnet.bitstream.container import unpack
from tdnet.bitstream.tiling import Box
from tdnet.images.pixels import SIGNAL
from tdnet.images.planes import HostPlanes
from tdnet.learned.cuda import runs
from tdnet.learned.cuda.device import Device
from tdnet.learned.interface import DecodeJob, EncodeJob, UnavailableError
from tdnet_kernels.tiles import TileCode
from tests.support import levels_apart, photo

WIDE = (40, 700)  # three tiles


@cache
def file_of(codec, size=WIDE, planes=3, **target):
    return codec.encode(photo(*size)[..., :planes], **target)


def job_of(data, coder=None, region=None):
    """Its planes are on the coder's device, or else on the host."""
    file = unpack(data, tdnet.Limits())
    region = region or file.header.whole
    shape = region.height, region.width, 1 if file.header.grey else 3
    return DecodeJob(file.header, file.tiles, region, (coder or HostPlanes).empty(shape))


def coder_of(codec):
    return codec.machine.coder(codec.models.default)


@pytest.fixture
def on_gpu(gpu):
    with tdnet.Codec(backend="cuda", threads=2) as opened:
        yield opened


@pytest.fixture(params=[0, math.inf], ids=["parsed on the card", "parsed on the host"])
def parser(request, on_gpu):
    with mock.patch("tdnet.learned.cuda.entropy.HOST_TILES_A_THREAD", request.param):
        yield


def without_graph_runtimes():
    return mock.patch.dict(
        sys.modules, onnxruntime=None, nvtx=None, tensorrt=None, tensorrt_rtx=None
    )


def test_a_mixed_batch_is_within_a_level_of_the_cpu(on_gpu, parser, codec):
    files = [
        file_of(codec, quality=20),
        file_of(codec, (33, 31), quality=95),
        file_of(codec, (70, 90), planes=1),
        file_of(codec, group=3),
        file_of(codec, (350, 20), group=1),
    ]
    coder = coder_of(on_gpu)
    jobs = [job_of(data, place) for data in files for place in (coder, None)]
    assert coder.decode(jobs) == [None] * len(jobs)
    for data, on_card, on_host in zip(files, jobs[::2], jobs[1::2], strict=True):
        assert levels_apart(on_host.into.to_host(), codec.decode_array(data)) <= 1
        assert_array_equal(on_card.into.to_host(), on_host.into.to_host())


@pytest.mark.parametrize("target", [{"quality": 20}, {"quality": 80}, {"group": 3}], ids=str)
def test_regions_have_the_bytes_of_the_whole(on_gpu, parser, codec, target):
    data = file_of(codec, (360, 24), **target)
    boxes = [Box(3, top, 20, top + 9) for top in (0, 100, 270, 290, 305, 335, 351)]
    whole, *parts = jobs = [job_of(data), *(job_of(data, region=box) for box in boxes)]
    assert not any(coder_of(on_gpu).decode(jobs))
    for part in parts:
        assert_array_equal(
            part.into.to_host(), whole.into.to_host()[part.region.within(whole.region)]
        )


def test_a_damaged_tile_refuses_its_own_job_in_the_cpus_words(on_gpu, parser, codec):
    good = job_of(file_of(codec))
    bad = job_of(file_of(codec))._replace(tiles=[*good.tiles[:2], good.tiles[2] + bytes(9)])
    beside_it = job_of(file_of(codec), region=Box(0, 0, 200, 40))._replace(tiles=bad.tiles)
    (expected,) = coder_of(codec).decode([bad])
    with mock.patch.object(runs, "MOST_TILES", 6):
        found = coder_of(on_gpu).decode([good, bad, beside_it, bad, good])
    assert [each and str(each) for each in found] == [
        None,
        str(expected),
        None,
        str(expected),
        None,
    ]
    assert levels_apart(good.into.to_host(), codec.decode_array(file_of(codec))) <= 1


def test_a_stream_that_holds_far_more_than_its_size_suggests_is_still_decoded(on_gpu, codec):
    job, model = job_of(file_of(codec, (128, 128))), codec.models.default
    code = TileCode(np.tile(np.arange(192) < 128, (16, 16, 1)).astype(np.int16))
    job = job._replace(tiles=[model.coder.encode(code, job.header.step_code >> 4, None)])
    assert 3 * len(job.tiles[0]) + 1024 < code.symbols[..., 3:].sum()
    expected = job._replace(into=HostPlanes.empty(job.into.shape))
    with mock.patch("tdnet.learned.cuda.entropy.HOST_TILES_A_THREAD", 0):
        assert coder_of(on_gpu).decode([job]) == coder_of(codec).decode([expected]) == [None]
    assert levels_apart(job.into.to_host(), expected.into.to_host()) <= 1


@pytest.mark.parametrize("quality", [20, 100])
def test_floats_are_not_rounded_wherever_they_go(on_gpu, codec, quality):
    coder, plain = coder_of(on_gpu), job_of(file_of(codec, (33, 31), quality=quality))
    cpu, cpu_grey = (plain._replace(into=HostPlanes.empty((33, 31, n), SIGNAL)) for n in (3, 1))
    coder_of(codec).decode([cpu, cpu_grey])
    assert np.std(255 * cpu.into.to_host() % 1) > 0.2
    jobs = [
        plain._replace(into=place.empty((35, 31, 4), SIGNAL)[2:, :, first:])
        for place in (coder, HostPlanes)
        for first in (1, 3)
    ]
    assert not any(coder.decode([plain, *jobs]))
    for job, expected in zip(jobs, 2 * [cpu, cpu_grey], strict=True):
        assert np.abs(job.into.to_host() - expected.into.to_host()).max() < 2e-4
    assert np.abs(plain.into.to_host() - 255 * cpu.into.to_host()).max() < 0.6


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_planes_on_the_device_keep_samples_of_any_size(on_gpu, random, dtype):
    pixels, coder = random.random((9, 7, 3)).astype(dtype), coder_of(on_gpu)
    planes = coder.empty((9, 7, 3), pixels.dtype)
    planes.write(pixels)
    assert_array_equal(planes[2:, ::-2].copy().to_host(), pixels[2:, ::-2])
    grey = coder.empty((9, 7, 1), SIGNAL)
    grey.write(pixels)
    assert np.allclose(grey.to_host()[..., 0], pixels.mean(axis=2, dtype=float))


def test_codes_give_the_pixels_of_their_streams(on_gpu, codec):
    written, tried = job_of(file_of(codec, group=3)), job_of(file_of(codec, group=3))
    picture = EncodeJob(written.header, HostPlanes(photo(*WIDE)))
    codes = coder_of(codec).analyse(picture, written.header.step)
    assert coder_of(on_gpu).decode([written, tried._replace(tiles=codes)]) == [None, None]
    assert_array_equal(tried.into.to_host(), written.into.to_host())


def test_a_large_picture_is_decoded_in_sections_with_no_seams(on_gpu, codec):
    data = file_of(codec, quality=20)
    expected = on_gpu.decode(data)
    with mock.patch.multiple(runs, SECTION_TILES=1, MOST_TILES=2):
        assert_array_equal(on_gpu.decode(data), expected)
        assert_array_equal(np.from_dlpack(on_gpu.decode_array(data), device="cpu"), expected)


def test_the_devices_memory_does_not_grow_with_the_batch(driver, codec):
    used = []
    with tdnet.Codec(backend="cuda") as on_gpu, mock.patch.object(runs, "MOST_TILES", 2):
        coder = coder_of(on_gpu)
        device = coder.empty((1, 1, 3)).device
        idle = device.memory_in_use()
        for count in (2, 40):
            coder.decode([job_of(file_of(codec, (33, 31))) for _ in range(count)])
            used.append(device.memory_in_use() - idle)
    assert 0 < used[1] <= 2 * used[0]  # a second lane, and no more


def test_a_run_goes_to_the_idle_card_and_closing_frees_everything(driver, codec):
    data = file_of(codec, (33, 31))
    with driver.counting("live") as counts, ExitStack() as held:
        coder = coder_of(held.enter_context(tdnet.Codec(backend="cuda", device=[1, 0])))
        held.enter_context(coder._lanes.lane(1))
        job, idle = job_of(data), Device(0).memory_in_use()
        assert coder.decode([job]) == [None]
        assert Device(0).memory_in_use() > idle
    assert levels_apart(job.into.to_host(), codec.decode_array(data)) <= 1
    assert counts["live"] == 0


def test_a_card_that_runs_out_of_memory_says_so_and_recovers(driver, codec):
    with tdnet.Codec(backend="cuda") as on_gpu:
        driver["largest_allocation"] = 100_000
        with pytest.raises(tdnet.TDNetError, match="out of memory"):
            on_gpu.decode(file_of(codec))
        driver["largest_allocation"] = 0
        assert levels_apart(on_gpu.decode(file_of(codec)), codec.decode(file_of(codec))) <= 1


def test_only_encoding_needs_a_graph_runtime(gpu, codec):
    data = file_of(codec)
    with mock.patch("onnxruntime.get_available_providers", return_value=["CPUExecutionProvider"]):
        with without_graph_runtimes(), tdnet.Codec(backend="cuda") as on_gpu:
            assert levels_apart(on_gpu.decode(data), codec.decode(data)) <= 1
        with tdnet.Codec(backend="cuda") as on_gpu, pytest.raises(UnavailableError):
            on_gpu.encode(photo())


def test_a_codec_that_chose_cuda_to_decode_says_when_the_cpu_must_encode(driver, codec):
    data = file_of(codec)
    with (
        mock.patch.dict(sys.modules, tensorrt=None, tensorrt_rtx=None),
        mock.patch("onnxruntime.get_available_providers", return_value=["CPUExecutionProvider"]),
        tdnet.Codec() as chosen,
    ):
        chosen.decode_batch([data])
        assert chosen.backend == "cuda"
        with pytest.warns(tdnet.TDNetWarning, match="cannot encode, so the CPU does"):
            assert chosen.encode(photo(*WIDE)) == data
