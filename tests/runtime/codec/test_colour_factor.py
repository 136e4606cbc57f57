"""No encoder writes a colour factor now, and every file that has one must still open."""

import numpy as np
import pytest

import tdnet
from tdnet.bitstream.container import pack, unpack
from tdnet.metrics.psnr import psnr
from tests import reference_decoder
from tests.support import levels_apart, photo

FACTOR = np.int8([58, 20, -9, -14, 61, 12, 11, -8, 66, 9, -4, 15]).tobytes()


def with_factor(data, factor=FACTOR):
    file = unpack(data, tdnet.Limits())
    return pack(file._replace(header=file.header._replace(colours=factor)))


def test_every_way_of_decoding_turns_it_back(shipped_codec):
    codec, plain = shipped_codec, shipped_codec.encode(photo())
    data, folder = with_factor(plain), codec.models.default.folder
    whole = codec.decode(data)
    assert levels_apart(whole, codec.decode(plain)) > 20
    assert levels_apart(whole, reference_decoder.decode(data, folder)[1]) <= 2
    assert codec.decode(data, region=(5, 9, 70, 30)) == whole.crop((5, 9, 70, 30))
    assert np.array_equal(codec.decode_array(data), whole)
    assert psnr(np.asarray(whole.reduce(8)), np.asarray(codec.preview(data))) > 27
    with pytest.warns(tdnet.TDNetWarning):
        early = codec.decode(data[:-9], partial=True)
    assert levels_apart(early, reference_decoder.decode(data, folder, "heads")[1]) <= 2


def test_a_factor_on_grey_or_with_no_learned_layer_is_refused(codec):
    for data in (codec.encode(photo()[..., 0]), codec.encode(photo(8, 8), lossless=True)):
        with pytest.raises(tdnet.TDNetError, match="no colours to turn"):
            codec.decode(with_factor(data))


def test_any_twelve_bytes_decode(compact_codec, random):
    plain, folder = compact_codec.encode(photo(32, 32)), compact_codec.models.default.folder
    for factor in (bytes(12), b"\x80" * 12, b"\x7f" * 12, random.bytes(12)):
        data = with_factor(plain, factor)
        expected = reference_decoder.decode(data, folder)[1]
        assert np.mean(compact_codec.decode_array(data) != expected) < 0.01


def test_info_names_it(cli, codec, tmp_path):
    (tmp_path / "a.tdn").write_bytes(with_factor(codec.encode(photo())))
    assert ", colour factor," in cli("tdnet", "info", "a.tdn").out


def test_a_gpu_turns_it_back_as_the_cpu_does(gpu, codec, open_on_gpu):
    data = with_factor(codec.encode(photo(40, 300)))
    with open_on_gpu(threads=1) as on_gpu:
        for pixels in (
            on_gpu.decode(data),
            np.from_dlpack(on_gpu.decode_array(data), device="cpu"),
        ):
            assert levels_apart(pixels, codec.decode(data)) <= 2
