import io
import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import tdnet
from tdnet.images.write import save_picture
from tdnet.model.catalogue import Catalogue
from tests.support import photo

PIXELS = photo(96, 101)
VISIBLE = np.hypot(*(np.mgrid[:96, :101] - 48)) < 30
ALPHA = np.where(VISIBLE, np.linspace(1, 255, 101), 0).astype(np.uint8)


def cut_out(under, colours=PIXELS):
    return np.dstack([np.where(VISIBLE[..., None], colours, under), ALPHA])


def visible_psnr(decoded):
    return peak_signal_noise_ratio(PIXELS[VISIBLE], np.asarray(decoded)[VISIBLE][:, :3])


@pytest.mark.parametrize("colours", [PIXELS, PIXELS[..., :1]], ids=["rgb", "grey"])
def test_what_is_hidden_makes_no_difference_to_the_file(codec, random, colours):
    noisy = cut_out(random.integers(256, size=colours.shape, dtype=np.uint8), colours)
    given = noisy.copy()
    assert codec.encode(noisy) == codec.encode(cut_out(0, colours))
    assert_array_equal(noisy, given)


def test_the_fill_is_cheaper_than_a_flat_colour_and_looks_no_worse(codec):
    data = codec.encode(cut_out(0))
    alpha_size = len(codec.encode(cut_out(0, 0 * PIXELS))) - len(codec.encode(0 * PIXELS))
    flat = codec.encode(cut_out(np.uint8(PIXELS[VISIBLE].mean(axis=0)))[..., :3])
    assert len(data) - alpha_size < 0.95 * len(flat)
    assert visible_psnr(codec.decode(data)) > visible_psnr(codec.decode(flat))
    assert_array_equal(codec.decode(data).getchannel("A"), ALPHA)


def test_a_target_is_measured_on_what_is_visible(codec):
    assert 34 <= visible_psnr(codec.decode(codec.encode(cut_out(0), psnr=34))) <= 34.3


def test_a_picture_with_nothing_visible_meets_any_target(codec):
    with pytest.warns(tdnet.TDNetWarning, match="lowest quality"):
        assert len(codec.encode(np.dstack([PIXELS, 0 * ALPHA]), psnr=40)) < 150


def test_tdnet_run_reports_the_psnr_of_what_is_visible(cli):
    Image.fromarray(cut_out(0)).save("a.png")
    report = json.loads(cli("tdnet-run", Catalogue(None).default.folder, "a.png", "--json").out)
    assert report["psnr"] == pytest.approx(visible_psnr(Image.open("a.decoded.png")), abs=1e-3)


@pytest.mark.parametrize("mode", ["LA", "RGBA"])
@pytest.mark.parametrize("kind", ["JPEG", "BMP", "PPM", "PCX"])
def test_only_alpha_that_shows_blocks_a_format_without_it(kind, mode):
    image, file = Image.fromarray(PIXELS).convert(mode), io.BytesIO()
    save_picture(image, file, kind)
    assert Image.open(file).mode == mode[:-1]
    image.putpixel((0, 0), (254,) * len(mode))
    with pytest.raises(tdnet.TDNetError, match="has alpha"):
        save_picture(image, file, kind)
