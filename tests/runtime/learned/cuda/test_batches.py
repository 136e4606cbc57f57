"""Whole batches go through the graphs, with CABAC on the card and on the host."""

import math
import shutil
from unittest import mock

import numpy as np
import pytest

import tdnet
from tdnet.bitstream.container import unpack
from tdnet.bitstream.tiling import Box
from tdnet.images.planes import HostPlanes
from tdnet.learned.cuda import schedule
from tdnet.learned.interface import DecodeJob, EncodeJob
from tdnet.limits import Limits
from tdnet.metrics.psnr import psnr
from tdnet_kernels.tiles import TileCode
from tests.support import CHANNELS, ROOT, levels_apart, photo

pytestmark = pytest.mark.filterwarnings("ignore:building the TensorRT")

ON_CARD, ON_HOST = 0, math.inf


def cabac(side):
    return mock.patch("tdnet.learned.cuda.entropy.HOST_TILES_A_THREAD", side)


def coder_of(codec):
    return codec.machine.coder(codec.models.default)


def mixed_jobs(cpu):
    """Some share a size and a step, and one has two tiles."""
    pictures = [photo(128, 64)[32 * index :][:30] for index in range(4)]
    pictures += [photo(8, 330), photo(64, 32), photo(64, 32)[::-1]]
    targets = 3 * [{"quality": 50}] + 2 * [{"quality": 20}] + 2 * [{"group": 3}]
    files = [cpu.encode(picture, **t) for picture, t in zip(pictures, targets, strict=True)]
    headers = [unpack(data, Limits()).header.learned() for data in files]
    return [EncodeJob(h, HostPlanes(np.array(p))) for h, p in zip(headers, pictures, strict=True)]


def decoded(codec, headers, streams, regions=None):
    """Each job gives its pixels, or else its refusal."""
    jobs = [
        DecodeJob(header, tiles, region, HostPlanes.empty((region.height, region.width, 3)))
        for header, tiles, region in zip(
            headers, streams, regions or [header.whole for header in headers], strict=True
        )
    ]
    outcomes = coder_of(codec).decode(jobs)
    return [refusal or job.into.to_host() for job, refusal in zip(jobs, outcomes, strict=True)]


def check_both_sides(on_gpu, cpu):
    jobs = mixed_jobs(cpu)
    headers, written = [job.header for job in jobs], []
    for side in (ON_CARD, ON_HOST):
        with cabac(side):
            streams = coder_of(on_gpu).encode(jobs)
            pictures = decoded(on_gpu, headers, streams)
        written.append([(tile, tile.head_size) for tiles in streams for tile in tiles])
        assert max(map(levels_apart, pictures, decoded(cpu, headers, streams))) <= 1
    assert written[0] == written[1]
    expected = decoded(cpu, headers, coder_of(cpu).encode(jobs))
    for job, ours, theirs in zip(jobs, pictures, expected, strict=True):
        original = job.rgb.to_host()
        assert psnr(original, ours) == pytest.approx(psnr(original, theirs), abs=0.2)


def test_both_sides_write_the_same_bytes_and_give_the_cpus_pixels(gpu, open_on_gpu, codec):
    with open_on_gpu() as on_gpu:
        check_both_sides(on_gpu, codec)


def test_a_released_folder_of_the_papers_model_still_takes_batches(gpu, tmp_path):
    engine = shutil.copytree(ROOT / "tests/frozen/v2/paper", tmp_path / "engine")
    with tdnet.Codec(engine, backend="cuda") as on_gpu, tdnet.Codec(engine, backend="cpu") as cpu:
        assert not cpu.models.default.manifest.dynamic_batch
        check_both_sides(on_gpu, cpu)


def test_pictures_of_one_size_share_a_run_of_each_graph(driver, codec):
    from tests.standin.graph_runners import ExecutionContext

    jobs, real = 7 * mixed_jobs(codec)[:3], ExecutionContext.set_input_shape
    with (
        tdnet.Codec(backend="tensorrt") as on_gpu,
        mock.patch.object(ExecutionContext, real.__name__, autospec=True, side_effect=real) as runs,
    ):
        decoded(on_gpu, [job.header for job in jobs], coder_of(on_gpu).encode(jobs))
    found = sorted((call.args[1], call.args[2][0]) for call in runs.call_args_list)
    assert found == [(port, count) for port in ("image", "latent") for count in (5, 8, 8)]


@pytest.mark.parametrize("side", [ON_CARD, ON_HOST], ids=["card", "host"])
def test_a_damaged_tile_fails_only_the_job_that_needs_it(gpu, open_on_gpu, codec, side):
    wide = unpack(codec.encode(photo(16, 700)), Limits())
    header, (first, second, third) = wide.header.learned(), wide.tiles
    hurt = [first, second, third + bytes(9)]
    streams = [wide.tiles, hurt, hurt, wide.tiles]
    regions = [header.whole, header.whole, Box(9, 1, 400, 16), Box(330, 0, 700, 7)]
    with open_on_gpu() as on_gpu, cabac(side):
        found = decoded(on_gpu, 4 * [header], streams, regions)
    expected = decoded(codec, 4 * [header], streams, regions)
    assert str(found.pop(1)) == str(expected.pop(1))
    assert max(map(levels_apart, found, expected)) <= 1


def test_a_tile_that_lacks_room_on_the_card_is_still_decoded(gpu, open_on_gpu, codec):
    header = unpack(codec.encode(photo(64, 64)), Limits()).header.learned()
    code = TileCode(np.tile(np.arange(CHANNELS) < 128, (8, 8, 1)).astype(np.int16))
    stream = codec.models.default.coder.encode(code, header.step_code >> 4, None)
    assert 3 * len(stream) + 1024 < code.symbols[..., 3:].sum()
    with open_on_gpu() as on_gpu, cabac(ON_CARD):
        (found,) = decoded(on_gpu, [header], [[stream]])
    assert levels_apart(found, decoded(codec, [header], [[stream]])[0]) <= 1


def test_many_rounds_of_crops_reach_the_device_in_order(gpu, open_on_gpu, codec):
    files = [codec.encode(photo(96, 64)[8 * index :][:32], quality=30) for index in range(9)]
    files.append(codec.encode(photo(400, 32)))
    regions = 9 * [(3, 2, 27, 30)] + [(3, 200, 27, 228)]
    with open_on_gpu() as on_gpu, cabac(ON_CARD), mock.patch.object(schedule, "ROUND_TILES", 2):
        found = np.from_dlpack(on_gpu.decode_batch(files, regions), device="cpu")
    assert levels_apart(found, codec.decode_batch(files, regions)) <= 1
