import contextlib
import tracemalloc
import zlib

import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet.bitstream import container
from tdnet.bitstream.container import Part
from tdnet.bitstream.fields import Packed
from tests.support import photo


@pytest.fixture(scope="module")
def data(codec):
    image = Image.fromarray(photo(20, 30)).convert("RGBA")
    image.info["xmp"] = b"<x/>"
    return codec.encode(image, group=4)


def sealed(body):
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


def repacked(data, parts=None, **header):
    old = container.unpack(data, tdnet.Limits())
    return container.pack(
        old._replace(header=old.header._replace(**header), parts=parts or old.parts)
    )


def test_info_reads_the_header(codec, data):
    found = tdnet.info(data)
    assert (found.width, found.height, found.mode, found.metadata) == (30, 20, "RGBA", ("xmp",))
    assert (found.group, found.ranks, found.chunks) == (4, (34, 31, 23), 3)
    assert (found.bpp, found.model_id) == (8 * len(data) / 600, codec.model_id)


def test_every_truncation_and_every_changed_bit_is_refused(codec, data):
    cut = [data[:size] for size in range(len(data))]
    number = int.from_bytes(data)
    flipped = [(number ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data))]
    for damaged in (*cut, *flipped, data + b"\0"):
        with pytest.raises(tdnet.TDNetError):
            codec.decode(damaged)


def test_a_newer_version_is_refused_by_name(data):
    with pytest.raises(tdnet.TDNetError, match=r"format version 4.*upgrade"):
        tdnet.info(data[:4] + b"\4" + data[5:])


def test_damage_behind_a_valid_checksum_is_refused_or_decodes(data, random):
    decoded = 0
    with tdnet.Codec(backend="cpu", threads=1, limits=tdnet.Limits(max_pixels=10_000)) as codec:
        for _ in range(500):
            body = bytearray(data[:-4])
            for place in random.integers(4, len(body), random.integers(1, 3)):
                body[place : place + random.choice([1, 1, 1, 0, 2])] = random.bytes(1)
            with contextlib.suppress(tdnet.TDNetError):
                image = codec.decode(sealed(body))
                assert np.asarray(image).shape[:2] == (tdnet.info(sealed(body)).height, image.width)
                decoded += 1
    assert 0 < decoded < 500


def test_an_unknown_part_is_skipped_if_odd_and_refused_if_even(codec, data):
    parts = container.unpack(data, tdnet.Limits()).parts
    assert codec.decode(repacked(data, {**parts, 99: Packed.of(b"new")})) == codec.decode(data)
    with pytest.raises(tdnet.TDNetError, match="needs part 98"):
        codec.decode(repacked(data, {**parts, 98: Packed.of(b"new")}))


def test_a_file_past_a_limit_is_refused_before_any_large_allocation(codec, data):
    bomb = Packed.of(bytes(40_000_000))
    cases = {
        "max-pixels": repacked(data, width=20_000, height=20_000),
        "max-side": repacked(data, width=70_000, height=1),
        "max-metadata": repacked(data, {Part.XMP: bomb}),
        "stated size": repacked(data, {Part.XMP: bomb._replace(size=100)}),
        "is damaged": repacked(data, {Part.XMP: Packed.of(b"x")}, width=16_000, height=16_000),
    }
    codec.decode(data)
    tracemalloc.start()
    try:
        for words, hostile in cases.items():
            with pytest.raises(tdnet.TDNetError, match=words):
                codec.decode(hostile)
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("limit", [{"max_pixels": 599}, {"max_side": 29}, {"max_metadata": 3}])
def test_limits_are_adjustable_and_hold_in_both_directions(codec, data, limit):
    ((name, value),) = limit.items()
    with tdnet.Codec(backend="cpu", limits=tdnet.Limits(**limit)) as strict:
        for attempt in (lambda: strict.decode(data), lambda: strict.encode(codec.decode(data))):
            with pytest.raises(tdnet.TDNetError, match=name):
                attempt()
    assert tdnet.info(data, limits=tdnet.Limits(**{name: value + 1})).width == 30
