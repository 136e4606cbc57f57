"""`--fit` gives the picture that a careful user would have made before encoding it."""

import io
import re
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import tdnet
from tdnet.batch.fit import fitted
from tdnet.images.read import read_picture
from tdnet.metrics.psnr import psnr
from tests.runtime.images.support import (
    ORIENTATION,
    PHOTO_IFD,
    saved,
    srgb_light,
    with_chunks,
    xmp_with,
)
from tests.runtime.images.test_gain_maps import BASE, SHARES, rendered, stops_apart, ultra_hdr
from tests.runtime.images.test_positions import (
    FACES,
    IMAGE,
    SLANTED,
    TIED,
    geotiff,
    marked,
    on_the_map,
)
from tests.support import levels_apart, photo

PHOTO = Image.fromarray(photo(90, 150))


@pytest.fixture
def fit(cli):
    """Gives the file's bytes, and leaves it as a.tdn."""

    def run(source, longest, *options):
        Path("a").write_bytes(source)
        done = cli("tdnet", "encode", "a", "--fit", longest, "--force", *options)
        assert done.code == 0, done
        run.err = done.err
        return Path("a.tdn").read_bytes()

    return run


def tiff(values, **options):
    tifffile.imwrite(file := io.BytesIO(), values, **options)
    return file.getvalue()


def shrunk(source, longest):
    source = io.BytesIO(source) if isinstance(source, bytes) else source
    return fitted(read_picture(source, full_depth=True), longest)


@pytest.mark.parametrize("orientation", [1, 6])
@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_the_upright_picture_is_shrunk_as_pillow_would(fit, mode, orientation):
    exif = Image.Exif()
    exif[ORIENTATION] = orientation
    source = saved(PHOTO.convert(mode), "PNG", exif=exif)
    upright = ImageOps.exif_transpose(Image.open(io.BytesIO(source)))
    wanted = ImageOps.contain(upright, (64, 64), Image.Resampling.LANCZOS)
    np.testing.assert_array_equal(tdnet.decode(fit(source, 64, "--lossless")), wanted)


def test_it_never_enlarges_and_leaves_every_side_a_pixel(fit):
    source = saved(PHOTO.quantize(9), "PNG", dpi=(300, 300))
    plain = tdnet.encode(io.BytesIO(source), lossless=True)
    assert fit(source, 150, "--lossless") == fit(source, 4000, "--lossless") == plain
    assert tdnet.decode(fit(saved(Image.new("L", (2, 900)), "PNG"), 30)).size == (1, 30)


def test_targets_count_on_the_smaller_picture(fit):
    source, small = saved(PHOTO, "PNG"), PHOTO.resize((100, 60), Image.Resampling.LANCZOS)
    assert 0.97 * 1500 <= len(fit(source, 100, "--bpp", 2)) <= 1500
    decoded = tdnet.decode(fit(source, 100, "--psnr", 35))
    assert 35 <= psnr(np.asarray(small), np.asarray(decoded)) <= 35.3


@pytest.mark.parametrize(
    ("dtype", "white", "hidden"),
    [("u1", 255, 0), ("u1", 255, 1), ("u2", 65535, 0), ("f4", 1, 1), ("f4", 1, np.nan)],
)
def test_hidden_colour_makes_no_fringe(dtype, white, hidden):
    disc = np.hypot(*np.indices((90, 90)) - 45) < 30
    colour = np.multiply((0.8, 0.6, 0.2), white).astype(dtype)
    planes = np.dstack([np.where(disc[..., None], colour, hidden * white), disc * white])
    small = shrunk(planes.astype(dtype), 25)
    assert (small.alpha[12, 12], small.alpha[0, 0], small.alpha.dtype) == (white, 0, dtype)
    assert len(np.unique(small.alpha)) > 10
    assert np.abs(small.pixels[small.alpha > 0] / colour - 1).max() < 1e-3


def test_palettes_and_bits_become_levels(fit):
    checks = Image.fromarray(np.indices((64, 64)).sum(0) % 2 == 1)
    grey = tdnet.decode(fit(saved(checks, "PNG"), 16, "--lossless"))
    assert (grey.mode, levels_apart(grey, 128) <= 1, "stored as L" in fit.err) == ("L", True, True)
    indexed = Image.frombytes("P", (64, 64), np.asarray(checks, np.uint8).clip(0, 1).tobytes())
    indexed.putpalette([0, 255, 0, 250, 10, 10])
    source = saved(indexed, "PNG", transparency=0)
    assert levels_apart(tdnet.decode(fit(source, 16, "--lossless")), (250, 10, 10, 128)) <= 1
    assert tdnet.decode(fit(source, 16)).size == (16, 16)


def test_lossless_inks_stay_inks(fit):
    inks = Image.merge("CMYK", [*PHOTO.split(), Image.linear_gradient("L").resize(PHOTO.size)])
    back = tdnet.decode(fit(saved(inks, "TIFF"), 50, "--lossless"))
    assert back.mode == "CMYK"
    np.testing.assert_array_equal(back, inks.resize((50, 30), Image.Resampling.LANCZOS))


@pytest.mark.parametrize(
    ("dtype", "start", "rise"),
    [("u2", 9000, 3), ("i2", -300, 3), ("f2", 0, 1 / 128), ("f8", 1e12, 0.01), ("i8", 2**50, 3)],
)
def test_deep_values_keep_their_type_and_precision(dtype, start, rise):
    small = shrunk(np.tile(start + rise * np.arange(120), (60, 1)).astype(dtype), 40)
    assert small.pixels.dtype == dtype
    wanted = start + rise * (3 * np.arange(40) + 1)
    assert np.abs(small.pixels[10, :, 0] - wanted)[3:-3].max() < rise / 10
    assert (small.depth.low, small.depth.high) == (small.pixels.min(), small.pixels.max())


@pytest.mark.parametrize(
    ("dtype", "mark", "is_named"),
    [
        ("f4", np.nan, False),
        ("f4", -3.4e38, False),
        ("f4", -9999, False),
        ("i2", -32768, False),
        ("u2", 0, True),
    ],
)
def test_missing_data_stays_missing_and_out_of_the_means(fit, codec, dtype, mark, is_named):
    heights = np.add.outer(np.arange(100, 190), np.arange(120)).astype(dtype)
    heights[31:59, 40:71] = mark
    tags = [(42113, "s", 0, str(mark))] if is_named else []
    data = fit(tiff(heights, extratags=tags), 40, "-q", 100)
    back = codec.decode_array(data, full_depth=True)[..., 0]
    wanted = heights[1::3, 1::3]
    np.testing.assert_allclose(back, wanted, atol=2.5)
    np.testing.assert_array_equal(back[10:20, 13:24], wanted[10:20, 13:24])


def test_a_bright_light_gets_no_ring_and_keeps_its_energy(random):
    scene = random.uniform(0.1, 0.2, (90, 90, 3)).astype(np.float32)
    scene[40:47, 40:47] = random.uniform(500, 900, (7, 7, 3))
    small = shrunk(scene, 30).pixels
    assert small.min() > 0.1
    assert small.mean() == pytest.approx(scene.mean(), rel=0.01)


def test_hdr_stays_hdr(fit):
    values = photo(90, 150).astype(np.uint16) * 190
    source = with_chunks(imagecodecs.png_encode(values), (b"cICP", b"\x09\x10\0\1"))
    wanted = PHOTO.resize((50, 30), Image.Resampling.LANCZOS)
    assert np.abs(shrunk(source, 50).pixels / 190 - wanted).mean() < 0.4  # which has been rounded
    assert tdnet.info(fit(source, 50)).hdr == "PQ"


def test_a_gain_map_shrinks_with_its_picture(fit, cli):
    fit(ultra_hdr(), 24, "-q", 95, "--strip")
    assert cli("tdnet", "decode", "a.tdn", "--format", "jpg").code == 0
    wanted = (srgb_light(BASE) * 2 ** (2 * SHARES)).reshape(16, 4, 24, 4, 3).mean((1, 3))
    assert stops_apart(rendered(Path("a.jpg").read_bytes()), wanted) < 0.1


def test_sizes_resolutions_and_faces_follow(fit):
    exif = Image.Exif()
    photo_tags = {0xA002: 80, 0xA003: 40, 0xA20E: 5000.0, 0xA20F: 4000.0, 0x9214: (16, 10, 16, 4)}
    exif.update({282: 300.0, 283: 300.0, 296: 2, PHOTO_IFD: photo_tags})
    stated = 'exif:PixelXDimension="80" tiff:XResolution="300/1" GPano:FullPanoWidthPixels="160"'
    source = saved(IMAGE, "JPEG", exif=exif, xmp=xmp_with(stated, FACES["attributes"]))
    back = tdnet.decode(fit(source, 40))
    assert back.info["dpi"] == (back.getexif()[282], back.getexif()[283]) == (150, 150)
    halved = {0xA002: 40, 0xA003: 20, 0xA20E: 2500, 0xA20F: 2000, 0x9214: (8, 5, 8, 2)}
    assert back.getexif().get_ifd(PHOTO_IFD) == halved
    packet = back.info["xmp"]
    assert marked(packet, (40, 20)) == (4, 4, 12, 6)
    numbers = re.findall(rb'(?:Dimension|Resolution|Pixels| d:[wh])="([\d/]+)', packet)
    assert numbers == [b"40", b"150000/1000", b"80", b"40", b"20"]
    assert tdnet.info(fit(source, 40, "--strip")).metadata == ()


@pytest.mark.parametrize(("unit", "is_kept"), [("relative", True), ("pixel", False)])
def test_iptcs_regions_stay_unless_they_count_pixels(fit, unit, is_kept):
    region = f'<Iptc4xmpExt:ImageRegion Iptc4xmpExt:rbUnit="{unit}"/>'
    back = tdnet.decode(fit(saved(IMAGE, "JPEG", xmp=xmp_with("", region)), 40))
    assert (b"rbUnit" in back.info["xmp"], "regions" not in fit.err) == (is_kept, is_kept)


@pytest.mark.parametrize("raster_type", [1, 2])
@pytest.mark.parametrize("tags", [TIED, SLANTED], ids=["tied", "slanted"])
def test_a_map_keeps_its_corners(fit, cli, tags, raster_type):
    fit(whole := geotiff(raster_type, *tags), 33)
    cli("tdnet", "decode", "a.tdn", "--format", "tif")
    small = Path("a.tif").read_bytes()
    for corner, then in (((0, 0), (0, 0)), ((80, 40), (33, 16))):
        assert on_the_map(small, *then) == pytest.approx(on_the_map(whole, *corner), abs=1e-6)


def test_python_has_it_too(tmp_path):
    PHOTO.save(tmp_path / "a.png")
    (outcome,) = tdnet.encode_files(tmp_path, fit=50, quality=30)
    assert Image.open(outcome.output).size == (50, 30)
    with pytest.raises(tdnet.TDNetError, match="from 1 up"):
        tdnet.encode_files(tmp_path, fit=0)
