"""`decode_batch` is held to Pillow's own crop, conversion and resize of each whole decode."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

import tdnet
from tdnet.bitstream.container import pack, unpack
from tdnet.learned import machine
from tests.support import drawing, levels_apart, on_a_gradient, page, photo


@pytest.fixture(scope="module")
def files(codec):
    """They are of every size, quality, model and kind."""
    small, alpha = Image.fromarray(photo(40, 52)), photo()[..., :1]
    keyed = small.quantize(20)
    keyed.info["transparency"] = bytes(range(0, 200, 10))
    own_modes = [small.convert(mode) for mode in ("1", "P", "CMYK", "YCbCr", "HSV", "RGBX")]
    own_modes += [keyed, small.convert("RGBA").convert("RGBa"), small.convert("P").convert("PA")]
    return [
        codec.encode(photo(50, 350), quality=20),
        codec.encode(photo(), group=3),
        codec.encode(photo(41, 37), tune="psnr"),
        codec.encode(photo()[..., 1]),
        codec.encode(np.dstack([photo(), alpha]), alpha_quality=30),
        codec.encode(np.dstack([photo()[..., :1], alpha]), lossless=True),
        *map(codec.encode, (page(), page()[..., 1], drawing(), on_a_gradient())),
        *(codec.encode(image, lossless=True) for image in own_modes),
    ]


def by_pillow(codec, data, region, size):
    image = codec.decode(data)
    image.info.clear()
    crop = image.convert("RGB").crop(region and tuple(map(int, region)))
    return np.asarray(crop.resize(size or crop.size, Image.Resampling.BILINEAR))


def random_regions(files, random):
    for data in files:
        found = tdnet.info(data)
        (left, right), (top, bottom) = (
            sorted(random.choice(side + 1, 2, replace=False))
            for side in (found.width, found.height)
        )
        yield left, top, right, bottom


def cases(files, random):
    yield [(3, 5, 36, 29)] * len(files), None
    yield [*random_regions(files, random)], (31, 24)
    yield None, (96, 64)


def expected(codec, files, regions, size):
    pairs = zip(files, regions or [None] * len(files), strict=True)
    return np.stack([by_pillow(codec, data, region, size) for data, region in pairs])


@pytest.mark.parametrize("threads", [1, 3])
def test_the_cpu_gives_pillows_pixels_but_for_a_resizes_rounding(codec, files, random, threads):
    with tdnet.Codec(threads=threads, backend="cpu") as batched:
        for regions, size in cases(files, random):
            found = batched.decode_batch(files, regions, size)
            assert (type(found), found.flags.writeable) == (np.ndarray, True)
            assert levels_apart(found, expected(codec, files, regions, size)) <= bool(size)


@pytest.mark.parametrize("budget", [machine._BATCH_PIXELS, 30_000], ids=["one run", "many runs"])
def test_a_gpu_gives_them_on_the_device(gpu, codec, files, random, monkeypatch, budget):
    """Decoding and resizing may each round another way."""
    monkeypatch.setattr(machine, "_BATCH_PIXELS", budget)
    files = [data for data in files if tdnet.info(data).model_id == codec.model_id]
    with tdnet.Codec(threads=2, backend="cuda") as on_gpu:
        for regions, size in cases(files, random):
            array = on_gpu.decode_batch(files, regions, size)
            found, wanted = (
                np.from_dlpack(array, device="cpu"),
                expected(codec, files, regions, size),
            )
            assert (array.__dlpack_device__(), array.shape) == ((2, 0), wanted.shape)
            assert levels_apart(found, wanted) <= (2 if size else 1)


def test_regions_may_be_an_array_and_one_may_be_none(codec, files):
    assert_array_equal(
        codec.decode_batch(files[1:2] * 2, np.array([[0, 0, 96, 64]] * 2), np.array([9, 7])),
        codec.decode_batch(files[1:2] * 2, [None, (0, 0, 96, 64)], (9, 7)),
    )


@pytest.mark.parametrize("threads", [1, 2])
def test_an_error_names_its_files_index(codec, files, threads):
    good, container = files[1], unpack(files[1], codec.limits)
    bad_tile = pack(container._replace(tiles=[container.tiles[0] + bytes(9)]))
    unknown = pack(container._replace(header=container.header._replace(model_id="00000000")))
    faults = {good[:-1]: "cut short", bad_tile: "damaged", unknown: "model", files[0]: "350x50"}
    with tdnet.Codec(threads=threads, backend="cpu") as batched:
        for bad, words in (faults | {"a.tdn": "cannot read a.tdn", 7: "give the bytes"}).items():
            with pytest.raises(tdnet.TDNetError, match=f"^file 2 of the batch: .*{words}"):
                batched.decode_batch([good, good, bad, good])
        with pytest.raises(tdnet.TDNetError, match=r"^file 0 of the batch: .*model"):
            batched.decode_batch([unknown, good])
        with pytest.raises(tdnet.TDNetError, match=r"^file 1 of the batch: the region"):
            batched.decode_batch([good, good], [(0, 0, 9, 9), (0, 0, 99, 9)], (8, 8))


def test_wrong_arguments_are_refused_in_a_line(codec, files):
    for arguments, words in (
        (([],), "one or more"),
        ((files[0],), "list of"),
        ((files[:2], [(0, 0, 8, 8)]), "2 files and 1 regions"),
        ((files[:1], None, 224), "width, height"),
        ((files[:1], None, (2.5, 2)), "width, height"),
        ((files[:1], None, (0, 9)), "at least one pixel"),
        ((files[:1], None, (1 << 20, 9)), "limit"),
    ):
        with pytest.raises(tdnet.TDNetError, match=words):
            codec.decode_batch(*arguments)


def test_memory_does_not_grow_with_the_batch(codec):
    data, peaks = codec.encode(photo(200, 200)), []
    for count in (4, 4, 40):
        tracemalloc.start()
        codec.decode_batch([data] * count, size=(4, 4))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_the_streams_gather_batches_for_a_gpu(gpu, open_on_gpu):
    pictures = [photo(32, 32 + 8 * index) for index in range(5)]
    with open_on_gpu(threads=2) as on_gpu:
        coder = on_gpu.machine.coder(on_gpu.models.default)
        with (
            mock.patch.object(coder, "encode", wraps=coder.encode) as encode,
            mock.patch.object(coder, "decode", wraps=coder.decode) as decode,
        ):
            files = list(on_gpu.encode_many(pictures))
            decoded = on_gpu.decode_many([*files, b"no file"])
            images = [next(decoded) for _ in files]
            with pytest.raises(tdnet.TDNetError, match=r"not a \.tdn file"):
                next(decoded)
        assert [len(stage.call_args.args[0]) for stage in (encode, decode)] == [5, 5]
        assert [image.size for image in images] == [each.shape[1::-1] for each in pictures]
