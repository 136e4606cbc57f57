import zlib
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tdnet
from tdnet.bitstream import webp
from tdnet.bitstream.container import Container, Part, pack
from tdnet.bitstream.exact_layer import MAX_PIECE_PIXELS, MAX_PIECE_SIDE, cut
from tdnet.bitstream.fields import Packed, varints
from tdnet.bitstream.header import NO_WINDOW, Header
from tdnet.bitstream.tiling import Box
from tdnet.exact.pieces import piece_boxes
from tests import reference_decoder
from tests.support import drawing, levels_apart, on_a_gradient, page, photo

HEADER = Header("00000000", 16, 8, False, 4, 0, None, NO_WINDOW)
STREAM = webp.compress(photo(8, 16))


def layer(stream=STREAM, count=128, size=(16, 8), more=b""):
    return Packed.as_it_is(varints(*size, count, len(stream)) + stream + more)


def file_with(parts=None, **fields):
    return pack(Container(HEADER._replace(**fields), {Part.EXACT: layer()} | (parts or {}), []))


def resealed(data):
    return bytes(data[:-4]) + zlib.crc32(data[:-4]).to_bytes(4, "little")


@given(st.integers(1, 65536), st.integers(1, 65536), st.sampled_from([1024, 2048, 2896]))
def test_pieces_cover_any_picture_within_the_formats_limits(width, height, side):
    boxes = cut(width, height, side)
    assert sum(box.width * box.height for box in boxes) == width * height
    size = boxes[0].grown(0, 8)
    assert size.width * size.height <= MAX_PIECE_PIXELS
    assert max(size.width, size.height) <= MAX_PIECE_SIDE


@given(st.integers(1, 1 << 26), st.integers(1, 1 << 14), st.sampled_from([1024, 2048, 2896]))
def test_the_encoder_never_cuts_many_small_pieces_whatever_the_limits(long, short, side):
    long = min(long, (1 << 33) // short)
    for boxes in (cut(long, short, side), cut(short, long, side)):
        size = boxes[0].grown(0, 8)
        assert len(boxes) <= 4096 or size.width * size.height >= 1 << 15


def test_the_count_of_small_pieces_is_limited():
    def empty_pieces(count, width, height):
        table = Packed.as_it_is(varints(width, height) + bytes(2 * count))
        return file_with({Part.EXACT: table}, width=count * width, height=height)

    assert tdnet.info(empty_pieces(4096, 8, 8)).exact == 0
    assert tdnet.info(empty_pieces(4097, 8, 4096)).exact == 0
    with pytest.raises(tdnet.TDNetError, match="too many exact pieces"):
        tdnet.info(empty_pieces(4097, 8, 4088))


@pytest.mark.parametrize("size", [(1920, 1080), (2560, 1440), (800, 5000)], ids=str)
def test_a_screen_is_one_piece(size):
    assert cut(*size, 2048) == [Box(0, 0, *size)]


def test_a_lossless_4k_screen_is_one_piece():
    assert piece_boxes(3840, 2160, has_graphics=True, lossless=True) == [Box(0, 0, 3840, 2160)]


def test_a_file_with_no_learned_layer_needs_no_model(codec):
    assert np.array_equal(codec.decode(file_with()), photo(8, 16))


GREY = file_with(grey=True)
DAMAGED = {
    "a huge stream": file_with({Part.EXACT: layer(b"\x2f\xff\xff\xff\x0f" + STREAM[5:])}),
    "a small stream": file_with({Part.EXACT: layer(webp.compress(photo(8, 8)))}),
    "no signature": file_with({Part.EXACT: layer(b"\0" + STREAM[1:])}),
    "huge pieces": file_with({Part.EXACT: layer(size=(4096, 4096))}),
    "pieces of no size": file_with({Part.EXACT: layer(size=(0, 8))}),
    "pieces off the grid": file_with({Part.EXACT: layer(size=(17, 8))}),
    "too few pieces": file_with({Part.EXACT: layer(size=(8, 8))}, width=16000, height=16000),
    "too high a count": file_with({Part.EXACT: layer(count=129)}),
    "a count with no stream": file_with({Part.EXACT: layer(b"")}),
    "bytes left over": file_with({Part.EXACT: layer(more=b"\0")}),
    "a wrong part size": file_with({Part.EXACT: layer()._replace(size=1 << 40)}),
    "a window outside": file_with(window=Box(8, 0, 24, 8)),
    "a window off the grid": file_with(window=Box(3, 0, 16, 8)),
    "no window": file_with(window=None),
    "lossless with a gap": file_with({Part.EXACT: layer(count=100)}, lossless=True),
    "two alphas": file_with({Part.WEBP_ALPHA: layer()}, exact_alpha=True),
    "alpha with a gap": file_with({Part.WEBP_ALPHA: layer(b"", 0)}),
    "alpha that is no file": file_with({Part.LOSSY_ALPHA: layer()}),
    "alpha in colour": file_with({Part.LOSSY_ALPHA: Packed.as_it_is(file_with())}),
    "alpha with alpha": file_with(
        {
            Part.LOSSY_ALPHA: Packed.as_it_is(
                file_with({Part.LOSSY_ALPHA: Packed.as_it_is(GREY)}, grey=True)
            )
        }
    ),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_damage_is_refused_before_any_piece_is_decoded(codec, name):
    with mock.patch.object(webp, "decompress") as decompress:
        for read in (tdnet.info, codec.decode, codec.preview):
            with pytest.raises(tdnet.TDNetError, match="damaged"):
                read(DAMAGED[name])
    assert not decompress.called


@pytest.mark.parametrize(
    "part",
    [
        layer(STREAM[:40]),
        layer(count=127),
        layer(webp.compress(np.full((8, 16, 4), 200, np.uint8))),
    ],
    ids=["cut short", "a wrong count", "half held"],
)
def test_damage_inside_a_piece_is_refused(codec, part):
    with pytest.raises(tdnet.TDNetError, match=r"damaged \(an exact piece"):
        codec.decode(file_with({Part.EXACT: part}))


def test_version_1_has_no_exact_layer(codec):
    data = bytearray(file_with())
    data[4] = 1
    with pytest.raises(tdnet.TDNetError, match="flags"):
        codec.decode(resealed(data))


def test_limits_hold():
    limited = tdnet.Codec(limits=tdnet.Limits(max_pixels=127))
    with limited, pytest.raises(tdnet.TDNetError, match="past the limit"):
        limited.decode(file_with())


def test_a_changed_byte_is_refused_or_gives_a_picture(codec):
    original = codec.encode(np.dstack([drawing(24, 40), photo(24, 40)[..., 0]]), lossless=True)
    for place in [*range(4, 60), *range(60, len(original) - 4, 23)]:
        data = bytearray(original)
        data[place] ^= 1 << place % 8
        try:
            assert codec.decode(resealed(data)).size == (40, 24)
        except tdnet.TDNetError:
            continue


def with_alpha(pixels):
    return np.dstack([pixels, photo(*pixels.shape[:2])[..., 1] & 0xFE])


@pytest.mark.parametrize(
    ("pixels", "options", "kinds"),
    [
        (page()[100:, 170:], {"quality": 20}, {4}),
        (page()[100:, 170:, 1], {"quality": 20}, {4}),
        (with_alpha(photo(40, 70)), {"lossless": True}, {4}),
        (with_alpha(photo(40, 70)[..., :1]), {"lossless": True}, {4}),
        (with_alpha(photo(64, 70)), {"quality": 10}, {6}),
        (with_alpha(photo(64, 70)), {"quality": 10, "alpha_quality": 10}, {8}),
    ],
)
def test_a_decoder_written_from_the_manual_agrees(codec, pixels, options, kinds):
    with mock.patch.multiple(
        "tdnet.exact.pieces", _SIDE_FOR_GRAPHICS=48, _SIDE=48, _SIDE_FOR_SCREENS=48
    ):
        data = codec.encode(pixels, **options)
    tiles, decoded, parts = reference_decoder.decode(data, codec.models.default.folder)
    assert (parts.keys(), bool(tiles)) == (kinds, "quality" in options)
    assert levels_apart(decoded, np.atleast_3d(codec.decode(data))) <= bool(tiles)


@pytest.mark.parametrize("planes", [np.s_[:], 1], ids=["colour", "grey"])
def test_a_decoder_written_from_the_manual_blends_alike(codec, planes):
    data = codec.encode(on_a_gradient(64, 128)[..., planes], quality=20)
    tiles, decoded, parts = reference_decoder.decode(data, codec.models.default.folder)
    ((_, _, rgba),) = reference_decoder.read_pieces(parts[4], 128, 64)
    assert tiles
    assert len(np.unique(rgba[..., 3])) > 3
    assert levels_apart(decoded, np.atleast_3d(codec.decode(data))) <= 1
