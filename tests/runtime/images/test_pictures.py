import io
from unittest import mock

import numpy as np
import png
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps
from skimage.color import lab2rgb

import tdnet
from tdnet.images.read import read_picture
from tdnet.metrics.psnr import psnr
from tests.runtime.images.support import PRESS_CYAN, animation, press_profile, srgb_levels
from tests.support import outside_data, photo

ORIENTATION = 0x0112
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = '<x:xmpmeta xmlns:x="adobe:ns:meta/" title="é"/>'.encode()
quiet = pytest.mark.filterwarnings("ignore::tdnet.TDNetWarning")


def saved(image, kind, **options):
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return io.BytesIO(buffer.getvalue())


def tagged(orientation=1):
    exif = Image.Exif()
    exif[ORIENTATION], exif[0x010F] = orientation, "Maker"
    return exif


def assert_reads_like_pypng(data):
    with mock.patch.object(png.Reader, "_process_sBIT"):  # only a hint
        width, height, rows, about = png.Reader(bytes=data).asDirect()
        samples = np.vstack(list(rows)).reshape(height, width, -1) * (
            255 / (2 ** about["bitdepth"] - 1)
        )
    picture = read_picture(io.BytesIO(data))
    colours = samples[..., :-1] if about["alpha"] else samples
    if about["bitdepth"] == 16 and about.get("gamma") == 1:  # linear light is shown through a curve
        colours = srgb_levels(colours / 255)
    assert picture.pixels.shape == colours.shape
    assert_allclose(picture.pixels, colours, atol=1 if about["bitdepth"] == 16 else 1e-9)
    assert (picture.alpha is not None) == about["alpha"]
    if about["alpha"]:
        assert_allclose(
            picture.alpha, samples[..., -1], atol=1 if about["bitdepth"] == 16 else 1e-9
        )


@quiet
@pytest.mark.parametrize("transparency", [None, "alpha", "key"])
@pytest.mark.parametrize(
    ("planes", "depth"), [(1, 1), (1, 2), (1, 4), (1, 8), (1, 16), (3, 8), (3, 16)]
)
def test_every_kind_of_png_reads_as_another_library_reads_it(planes, depth, transparency, random):
    alpha = transparency == "alpha" and depth >= 8
    samples = random.integers(2**depth, size=(6, 5, planes + alpha))
    samples[0, 0], samples[0, 1] = 1, 0  # in 16 bits these differ in the low byte alone
    key = (1,) * planes if transparency == "key" else None
    buffer = io.BytesIO()
    writer = png.Writer(5, 6, greyscale=planes == 1, alpha=alpha, bitdepth=depth, transparent=key)
    writer.write(buffer, samples.reshape(6, -1).tolist())
    assert_reads_like_pypng(buffer.getvalue())


@pytest.mark.parametrize(
    "mode", ["1", "L", "LA", "P", "PA", "RGB", "RGBA", "RGBX", "RGBa", "YCbCr", "HSV"]
)
def test_each_mode_comes_back_as_grey_or_colour(codec, mode):
    image = Image.fromarray(photo()).convert("RGBA" if mode == "RGBa" else "RGB").convert(mode)
    decoded = codec.decode(codec.encode(image, quality=98))
    if decoded.mode in ("P", "PA"):  # its indices took fewer bytes
        assert_array_equal(decoded, image)
        decoded = decoded.convert(decoded.mode.replace("P", "RGB"))
    assert decoded.mode == (
        "L" if mode in ("1", "L", "LA") else "RGB"
    ) + "A" * mode.upper().endswith("A")
    assert psnr(*map(np.atleast_3d, (image.convert(decoded.mode), decoded))) > 35


def test_palette_transparency_is_kept_exactly(codec):
    image = Image.fromarray(photo()).quantize(16)
    file = saved(image, "PNG", transparency=bytes(range(0, 256, 16)))
    assert_array_equal(
        codec.decode(codec.encode(file)).convert("RGBA").getchannel("A"), np.asarray(image) * 16
    )


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([0, 257, 32896, 65535], np.uint16),
        ([0, 1e4, 128e4, 255e4], np.int32),
        ([0, 1 / 255, 128 / 255, 1], np.float32),
        ([-5, -4, 123, 250], np.float32),
    ],
)
def test_deep_pictures_are_scaled_with_a_notice_and_never_clipped(values, dtype):
    with pytest.warns(tdnet.TDNetWarning, match="scaled to 8"):
        picture = read_picture(Image.fromarray(np.array([values], dtype)))
    assert picture.pixels.ravel().tolist() == [0, 1, 128, 255]


def test_cmyk_goes_through_its_profile_which_is_then_dropped():
    image = Image.new("CMYK", (4, 4), (255, 0, 0, 0))
    image.info["icc_profile"] = press_profile()
    with pytest.warns(tdnet.TDNetWarning, match="through its profile"):
        picture = read_picture(image)
    assert picture.metadata == {}
    assert_allclose(picture.pixels[0, 0], lab2rgb(PRESS_CYAN, illuminant="D65") * 255, atol=2)
    image.info["icc_profile"] = b"no profile"
    with pytest.warns(tdnet.TDNetWarning, match="no usable profile"):
        assert read_picture(image).pixels[0, 0].tolist() == [0, 255, 255]


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "WEBP", "AVIF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_exactly_once(codec, kind, orientation):
    file = saved(Image.fromarray(photo(24, 40)), kind, exif=tagged(orientation))
    upright = np.asarray(ImageOps.exif_transpose(Image.open(file)))
    assert_array_equal(read_picture(file).pixels, upright)
    decoded = codec.decode(codec.encode(file))
    assert decoded.size == upright.shape[1::-1]
    assert decoded.getexif().get(ORIENTATION, 1) == 1
    assert decoded.getexif()[0x010F] == "Maker"


def test_an_orientation_in_xmp_is_applied_once_too(codec):
    file = saved(Image.fromarray(photo(24, 40)), "JPEG", xmp=b'<x tiff:Orientation="6"/>')
    decoded = codec.decode(codec.encode(file))
    assert ImageOps.exif_transpose(decoded).size == decoded.size == (24, 40)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".tif"])
def test_metadata_reaches_the_decoded_file_unless_stripped(cli, suffix):
    Image.fromarray(photo()).save("a.jpg", icc_profile=PROFILE, exif=tagged(), xmp=XMP)
    assert (
        cli("tdnet", "encode", "a.jpg").code
        == cli("tdnet", "decode", "a.tdn", "-o", f"b{suffix}").code
        == 0
    )
    with Image.open(f"b{suffix}") as back:
        assert (back.info["icc_profile"], back.info["xmp"], back.getexif()[0x010F]) == (
            PROFILE,
            XMP,
            "Maker",
        )
    assert tdnet.info(tdnet.encode("a.jpg", strip=True)).metadata == ()


def test_unreadable_exif_is_carried_along(codec):
    image = Image.fromarray(photo())
    image.info["exif"] = b"Exif\0\0nonsense"
    assert codec.decode(codec.encode(image)).info["exif"] == b"Exif\0\0nonsense"


@pytest.mark.parametrize(
    ("kind", "words"),
    [("GIF", "animation"), ("PNG", "animation"), ("WEBP", "animation"), ("TIFF", "multi-page")],
)
def test_several_frames_are_refused_unless_one_is_chosen(kind, words):
    file = io.BytesIO(animation(kind, [0, 100, 200]))
    with pytest.raises(tdnet.TDNetError, match=f"{words}.*--frame"):
        read_picture(file)
    with pytest.raises(tdnet.TDNetError, match="no frame 3"):
        read_picture(file, frame=3)
    assert [read_picture(file, frame=n).pixels.max() for n in range(3)] == [0, 100, 200]


@quiet
def test_a_jpeg_with_a_second_frame_is_an_ordinary_picture():
    file = saved(
        Image.fromarray(photo()), "MPO", save_all=True, append_images=[Image.new("RGB", (8, 8))]
    )
    assert read_picture(file).pixels.shape == (64, 96, 3)


@quiet
def test_the_format_collection(codec):
    files = [path for path in outside_data("formats").rglob("*") if path.suffix]
    assert len(files) > 170
    for path in files:
        if path.parent.name == "pngsuite":
            assert_reads_like_pypng(path.read_bytes())
        frame = 0 if path.name == "animated.gif" else None
        picture = read_picture(path, frame=frame)
        if picture.pixels.size > 1e6:  # a corner shows as much, sooner
            picture = type(picture)(picture.pixels[:200, :200], None, picture.metadata)
        back = read_picture(io.BytesIO(codec.encode(picture, quality=97)))
        assert psnr(picture.pixels, back.pixels, picture.alpha) > 30, path.name
        assert_array_equal(back.alpha, picture.alpha)
        assert back.metadata == picture.metadata


@pytest.mark.parametrize("mode", ["I", "I;16"])
@quiet
def test_integers_that_hold_only_bytes_do_not_turn_black(mode):
    image = Image.fromarray(photo()[..., 0] // 2)
    for source in (image.convert(mode), saved(image.convert("I;16"), "PNG")):
        assert_array_equal(read_picture(source).pixels[..., 0], image)
