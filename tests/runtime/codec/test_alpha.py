import io

import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet.bitstream.alpha import pack_alpha
from tdnet.bitstream.container import ALPHA_PARTS, Part, unpack
from tdnet.metrics.psnr import psnr
from tests.support import levels_apart, photo


def smoke():
    """A photograph whose alpha is one too, with a clear strip and a solid one."""
    alpha = photo(160, 160)[::-1, :, 1].clip(1, 254)
    alpha[:, :21], alpha[:, -19:] = 0, 255
    return np.dstack([photo(160, 160), alpha])


def alpha_part(data):
    parts = unpack(data, tdnet.Limits()).parts
    (kind,) = parts.keys() & ALPHA_PARTS
    return kind, len(parts[kind].data)


@pytest.mark.parametrize("rate", [{}, {"group": 3}, {"alpha_quality": 100}], ids=str)
def test_alpha_is_lossless_and_smaller_than_deflated(codec, rate):
    data = codec.encode(smoke(), **rate)
    assert np.array_equal(np.asarray(codec.decode(data))[..., 3], smoke()[..., 3])
    kind, size = alpha_part(data)
    assert (kind, tdnet.info(data).version, tdnet.info(data).mode) == (Part.WEBP_ALPHA, 2, "RGBA")
    assert size < len(pack_alpha(smoke()[..., 3]).data)


def test_where_deflate_is_smaller_it_is_taken(compact_codec):
    data = compact_codec.encode(Image.fromarray(photo(24, 24)).convert("RGBA"))
    assert alpha_part(data)[0] == Part.ALPHA


def test_alpha_quality_trades_bytes_for_fidelity_and_keeps_clear_and_solid(shipped_codec):
    alpha, sizes, qualities = smoke()[..., 3], [], []
    for quality in (20, 80, 100):
        data = shipped_codec.encode(smoke(), alpha_quality=quality)
        decoded = np.asarray(shipped_codec.decode(data))[..., 3]
        assert np.array_equal(decoded[:, :21], alpha[:, :21])
        assert np.array_equal(decoded[:, -19:], alpha[:, -19:])
        sizes.append(alpha_part(data)[1])
        qualities.append(psnr(alpha, decoded))
    assert sizes[0] < sizes[1] < sizes[2] / 3
    assert 27 < qualities[0] < qualities[1] < qualities[2]


def test_regions_and_previews_cover_lossy_alpha(codec):
    data = codec.encode(smoke(), alpha_quality=70)
    whole, region = codec.decode(data), (13, 50, 150, 99)
    assert levels_apart(codec.decode(data, region=region), whole.crop(region)) <= 1
    small = np.asarray(whole.getchannel("A").reduce(8))
    assert psnr(small, np.asarray(codec.preview(data))[..., 3]) > 30


def test_a_cut_out_stays_lossless_at_any_alpha_quality(codec):
    pixels = smoke()
    pixels[..., 3] = 255 * (np.hypot(*np.indices((160, 160))) < 130)
    assert codec.encode(pixels, alpha_quality=0) == codec.encode(pixels)


@pytest.mark.parametrize("value", [-1, 101, float("nan"), "high"])
def test_a_bad_alpha_quality_is_refused(codec, value):
    with pytest.raises(tdnet.TDNetError, match="alpha quality"):
        codec.encode(smoke(), alpha_quality=value)


def test_the_command_and_pillow_take_it(cli, tmp_path):
    Image.fromarray(smoke()).save("a.png")
    assert cli("tdnet", "encode", "a.png", "--alpha-quality", 50).code == 0
    file = io.BytesIO()
    Image.fromarray(smoke()).save(file, "TDN", alpha_quality=50)
    for data in ((tmp_path / "a.tdn").read_bytes(), file.getvalue()):
        assert alpha_part(data)[0] == Part.LOSSY_ALPHA
    assert Image.open(file).mode == "RGBA"
