from unittest import mock

import numpy as np
import pytest
from PIL import Image

import tdnet
from tests import reference_decoder
from tests.support import levels_apart, photo


def assert_the_manual_decodes(codec, image, **rate):
    coder = codec._model.coder
    with mock.patch.object(coder, "encode", wraps=coder.encode) as written:
        data = codec.encode(image, **rate)
    tiles, pixels, parts = reference_decoder.decode(data, codec._model.folder)
    for symbols, call in zip(tiles, written.call_args_list[-len(tiles) :], strict=True):
        assert np.array_equal(symbols, call.args[0].symbols)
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
    image = Image.fromarray(photo(20, 30)[..., :2].copy())
    image.info["xmp"] = b"<x/>"
    assert assert_the_manual_decodes(codec, image, quality=30)[5] == b"<x/>"


def test_it_agrees_on_the_papers_layer(trained):
    with tdnet.Codec(trained("paper", "paper") / "engine", threads=1, backend="cpu") as codec:
        assert_the_manual_decodes(codec, photo(50, 70), group=2)
