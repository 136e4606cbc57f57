from unittest import mock

import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet.bitstream.container import Container, pack, unpack
from tdnet.bitstream.header import STEP_CODE_RANGE, GroupHeader, Header
from tdnet.model.steps import log_step_of
from tdnet_kernels._native import MAX_SYMBOL
from tdnet_kernels.tucker import layer
from tests import reference_decoder
from tests.support import CHANNELS, levels_apart, photo, sparse_tile


def assert_the_manual_decodes(codec, image, **rate):
    coder = codec.models.default.coder
    with mock.patch.object(coder, "encode", wraps=coder.encode) as written:
        data = codec.encode(image, **rate)
    tiles, pixels, parts = reference_decoder.decode(data, codec.models.default.folder)
    # An effort may write a pass and then keep an earlier one, so the streams say which is which.
    symbols_of = {coder.encode(*call.args): call.args[0].symbols for call in written.call_args_list}
    for symbols, stream in zip(tiles, unpack(data, codec.limits).tiles, strict=True):
        assert np.array_equal(symbols, symbols_of[bytes(stream)])
    assert levels_apart(pixels, np.atleast_3d(codec.decode(data))) <= 1
    return parts


@pytest.mark.parametrize(
    ("size", "rate"),
    [
        ((40, 60), {"quality": 100}),
        ((64, 96), {"quality": 40, "effort": 2}),
        ((64, 64), {"group": 1}),
        ((9, 330), {"group": 6}),
    ],
)
def test_a_decoder_written_from_the_manual_agrees(codec, size, rate):
    assert_the_manual_decodes(codec, photo(*size), **rate)


def test_it_agrees_on_grey_alpha_and_metadata(codec):
    image = Image.fromarray(photo(20, 30)[..., 1])
    image.putalpha(Image.linear_gradient("L").crop((0, 0, 30, 20)))  # deflate suits this best
    image.info["xmp"] = b"<x/>"
    image.info.update(dpi=(300, 300), comment=b"a comment", Title="a title")
    parts = assert_the_manual_decodes(codec, image, quality=30)
    assert (parts.keys(), parts[5], parts[25]) == ({2, 5, 21, 23, 25}, b"<x/>", b"a comment")


def test_it_agrees_on_the_papers_layer(trained):
    with tdnet.Codec(trained("paper", "paper") / "engine", threads=1, backend="cpu") as codec:
        assert_the_manual_decodes(codec, photo(50, 70), group=2)


def file_of_one_tile(codec, tile, step_code, group):
    model, (height, width, _) = codec.models.default, tile.shape
    truncation = model.truncation(group)
    code = layer.quantize(layer.decompose(tile, truncation), truncation)
    header = Header(codec.model_id, 8 * width, 8 * height, False, 4, step_code, group)
    stream = model.coder.encode(code, log_step_of(step_code), truncation)
    return code, pack(Container(header, {}, [stream]))


@pytest.mark.parametrize("step_code", STEP_CODE_RANGE)
def test_it_agrees_where_sums_wrap_and_inputs_are_clamped(codec, random, step_code):
    tile = random.choice([-MAX_SYMBOL, 0, MAX_SYMBOL], (8, 8, CHANNELS)).astype(np.float32)
    code, data = file_of_one_tile(codec, tile, step_code, None)
    assert np.array_equal(
        reference_decoder.decode(data, codec.models.default.folder)[0][0], code.symbols
    )


@pytest.mark.parametrize(
    ("ranks", "chunks", "strength"), [((20, 25, 9), 1, 9), ((1, 40, 1), 8, 30), ((30, 30, 6), 3, 4)]
)
def test_it_agrees_on_slopes_gaps_and_unusual_groups(codec, random, ranks, chunks, strength):
    tile = sparse_tile(random, 12, 8, CHANNELS, strength)
    code, data = file_of_one_tile(codec, tile, -4096, GroupHeader(1, ranks, chunks))
    assert any(np.count_nonzero(factor - np.diag(np.diag(factor))) for factor in code.factors)
    tiles, pixels, _ = reference_decoder.decode(data, codec.models.default.folder)
    assert np.array_equal(tiles[0], code.symbols)
    assert levels_apart(pixels, codec.decode(data)) <= 1


def test_it_agrees_where_positions_end_early(codec, random):
    """A rare late symbol makes a position go on after an end bit, in and out of gaps."""
    tile = (random.random((12, 12, CHANNELS)) < 0.004).astype(np.float32)
    for group in (None, GroupHeader(1, (30, 30, 8), 3)):
        code, data = file_of_one_tile(codec, tile, -1024, group)
        tiles, _, _ = reference_decoder.decode(data, codec.models.default.folder)
        assert np.array_equal(tiles[0], code.symbols)
