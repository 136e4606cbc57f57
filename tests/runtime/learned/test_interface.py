"""Every coder keeps to the one interface, whatever runs behind it."""

import inspect
from unittest import mock

import numpy as np
import onnxruntime
import pytest

import tdnet
from tdnet.bitstream.container import unpack
from tdnet.bitstream.tiling import Box
from tdnet.encoding.encode import encode_pictures
from tdnet.images.picture import Picture
from tdnet.images.planes import HostPlanes
from tdnet.learned.interface import DecodeJob, EncodeJob
from tests.support import drawing, levels_apart, page, photo

PICTURES = photo(40, 700), photo(33, 31), photo(70, 90)[..., :1]
TARGETS = {"quality": 30}, {"group": 3}, {"quality": 80}


def assert_a_batch_is_its_items(codec):
    coder = codec.machine.coder(codec.models.default)
    data = [codec.encode(picture, **t) for picture, t in zip(PICTURES, TARGETS, strict=True)]
    files = [unpack(each, codec.limits) for each in data]
    jobs = [
        EncodeJob(f.header, HostPlanes(p).as_rgb()) for f, p in zip(files, PICTURES, strict=True)
    ]
    assert coder.encode(jobs) == [file.tiles for file in files]

    region = Box(3, 5, 30, 29)
    jobs = [
        DecodeJob(file.header, file.tiles, region, coder.empty((24, 27, picture.shape[2])))
        for file, picture in zip(files, PICTURES, strict=True)
    ]
    whole = files[1].header.whole
    broken = DecodeJob(
        files[1].header, [files[1].tiles[0] + bytes(9)], whole, coder.empty((33, 31, 3))
    )
    first, refusal, *others = coder.decode([jobs[0], broken, *jobs[1:]])
    assert ([first, *others], "damaged" in str(refusal)) == ([None] * 3, True)
    for job, each in zip(jobs, data, strict=True):
        expected = np.atleast_3d(codec.decode(each, region=region))
        assert levels_apart(job.into.to_host(), expected) == 0


@pytest.mark.parametrize("threads", [1, 3])
def test_a_batch_on_the_cpu_gives_each_item_its_result_or_its_error(shipped_codec, threads):
    with tdnet.Codec(shipped_codec.models.default.folder, threads, "cpu") as codec:
        assert_a_batch_is_its_items(codec)


def test_a_batch_on_a_gpu_gives_each_item_its_result_or_its_error(gpu, open_on_gpu):
    with open_on_gpu(threads=2) as codec:
        assert_a_batch_is_its_items(codec)


@pytest.mark.parametrize("target", [{}, {"group": 2}, {"bpp": 3}, {"lossless": True}], ids=str)
@pytest.mark.filterwarnings("ignore:.*allowed")
def test_a_batch_of_pictures_gives_the_files_that_each_gives_alone(codec, target):
    sources, refusal = [photo(), drawing(), page()], tdnet.TDNetError("unreadable")
    request = codec.request(**target)
    files = encode_pictures([refusal, *map(Picture, sources)], request)
    assert files == [refusal, *(codec.encode(source, **target) for source in sources)]


def test_a_plain_encode_is_at_most_ten_frames_deep_at_the_graph():
    depths, run = [], onnxruntime.InferenceSession.run

    def counted(*arguments):
        depths.append(len(inspect.stack(0)))
        return run(*arguments)

    with mock.patch.object(onnxruntime.InferenceSession, "run", counted):
        tdnet.encode(photo())
    assert 0 < depths[0] - len(inspect.stack(0)) <= 10
