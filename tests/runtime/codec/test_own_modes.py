"""Lossless files of the modes beyond grey and RGB with alpha."""

import io
import warnings
from unittest import mock

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

import tdnet
from tdnet.bitstream.container import Part, pack, unpack
from tdnet.bitstream.fields import Packed
from tdnet.images.write import save_picture
from tdnet.limits import DEFAULT_LIMITS
from tests import reference_decoder
from tests.runtime.images.support import press_profile, saved
from tests.support import drawing, levels_apart, photo

MODES = ["1", "P", "PA", "La", "YCbCr", "HSV", "LAB", "CMYK", "RGBa", "RGBX"]
pytestmark = pytest.mark.filterwarnings("error::tdnet.TDNetWarning")


def noise(mode, size=(37, 21)):
    random = np.random.default_rng(0)
    image = Image.frombytes(mode, size, random.bytes(4 * size[0] * size[1]))
    if mode in ("P", "PA"):
        image.putpalette(random.bytes(3 * 128) * 2)  # two indices for each colour
    return image


def content(image):
    return (
        image.mode,
        image.size,
        image.tobytes(),
        image.getpalette(),
        image.info.get("transparency"),
    )


def written(image, name):
    file = io.BytesIO()
    save_picture(image, file, name)
    return Image.open(file)


@pytest.mark.parametrize("mode", MODES)
def test_it_comes_back_by_every_way(codec, mode):
    image, file, region = noise(mode), io.BytesIO(), (3, 9, 30, 20)
    with mock.patch.multiple("tdnet.exact.pieces", _SIDE=16, _SIDE_FOR_SCREENS=16):
        data = codec.encode(image, lossless=True)
        assert list(codec.encode_many([image], lossless=True)) == [data]
    image.save(file, "TDN", lossless=True)
    assert content(codec.decode(data)) == content(Image.open(file)) == content(image)
    assert content(codec.decode(data, region=region)) == content(image.crop(region))
    assert (tdnet.info(data).mode, tdnet.info(data).lossless) == (mode, True)
    levels = np.atleast_3d(image.convert("L") if mode == "1" else image)
    assert np.array_equal(codec.decode_array(data), levels)
    _, planes, parts = reference_decoder.decode(data, None)
    found, values, palette = reference_decoder.read_mode(parts[12], planes)
    assert (found, palette[:, :3].ravel().tolist()) == (mode, image.getpalette() or [])
    assert np.array_equal(np.atleast_3d(values), levels)


@pytest.mark.parametrize("mode", MODES)
def test_a_preview_is_the_mean_of_its_colours(codec, mode):
    preview = codec.preview(codec.encode(noise(mode), lossless=True))
    shown = {"1": "L", "P": "RGB", "PA": "RGBA", "HSV": "RGB"}.get(mode, mode)
    assert content(preview) == content(noise(mode).convert(shown).reduce(8))


@pytest.mark.parametrize("key", [7, b"\0\x80\xff\x10"])
def test_a_palettes_transparency_comes_back(codec, key):
    image = noise("P")
    image.info["transparency"] = key
    data = codec.encode(image, lossless=True)
    for found in (codec.decode(data), Image.open(io.BytesIO(data))):
        assert content(found) == content(image)
        ours, pillows = (
            (*content(png), png.convert("RGBA").tobytes())
            for png in (written(found, "PNG"), Image.open(io.BytesIO(saved(image, "PNG"))))
        )
        assert ours == pillows
        assert found.convert("RGBA").tobytes() == image.convert("RGBA").tobytes()
        assert written(found, "WEBP").tobytes() == image.convert("RGBA").tobytes()


def test_a_palette_with_alpha_of_its_own_keeps_it(codec):
    image = Image.fromarray(np.dstack([photo(), photo()[..., 0]])).quantize(30)
    decoded = codec.decode(codec.encode(image, lossless=True))
    assert decoded.tobytes() == image.tobytes()
    assert decoded.convert("RGBA").tobytes() == image.convert("RGBA").tobytes()


@pytest.mark.parametrize("options", [{}, {"quality": 0}, {"psnr": 20}, {"size": 9999}], ids=str)
@pytest.mark.parametrize("key", [None, 3])
def test_a_mask_keeps_its_labels_whatever_its_palette(codec, key, options):
    rows, columns = np.indices((96, 120))
    mask = Image.fromarray(np.uint8(rows // 12 * 11 + (columns + rows) // 20))
    mask.putpalette(bytes(3 * 99))
    mask.info.update({} if key is None else {"transparency": key})
    assert content(codec.decode(codec.encode(mask, **options))) == content(mask)


def test_a_quantised_photograph_is_learned_and_what_a_palette_hides_is_left_out(codec):
    quantised = Image.fromarray(photo(200, 200)).quantize(method=Image.Quantize.MEDIANCUT)
    assert tdnet.info(codec.encode(quantised)).exact == 0
    erased = Image.fromarray(drawing()).quantize(9).convert("PA")
    erased.putalpha(0)
    assert len(np.unique(np.asarray(codec.decode(codec.encode(erased))))) <= 2


def test_indices_without_the_lossless_flag_give_their_colours(codec):
    image = Image.fromarray(drawing(40, 90)).quantize(9)
    held = unpack(codec.encode(image), DEFAULT_LIMITS)
    older = pack(held._replace(header=held.header._replace(lossless=False)))
    assert content(codec.decode(older)) == content(image.convert("RGB"))


@pytest.mark.parametrize("mode", ["1", "P", "PA", "LAB", "CMYK"])
def test_the_commands_keep_it_in_a_tiff_and_turn_it_upright(cli, mode):
    image = noise(mode)
    image.getexif()[274] = 6
    image.save("a.tif", exif=image.getexif())
    assert cli("tdnet", "encode", "a.tif", "--lossless").code == 0
    assert f"21x37 {mode}," in cli("tdnet", "info", "a.tdn").out
    assert "notice" not in cli("tdnet", "decode", "a.tdn", "-o", "b.tif").err
    with Image.open("b.tif") as back:
        assert content(back) == content(ImageOps.exif_transpose(image))


@pytest.mark.parametrize("mode", ["La", "YCbCr", "HSV", "LAB", "CMYK", "RGBa"])
def test_a_format_without_the_mode_gets_its_colours_and_a_notice(mode):
    image = Image.fromarray(photo()).convert("LA" if mode == "La" else "RGB")
    own = (image.convert("RGBA") if mode == "RGBa" else image).convert(mode)
    with pytest.warns(tdnet.TDNetWarning, match=f"not {mode};") as notices:
        back = written(own, "PNG")
    assert len(notices) == 1
    assert np.abs(np.asarray(back.convert(image.mode), int) - image).mean() < 1.5


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["PNG", "TIFF", "WEBP", "JPEG", "BMP", "GIF"])
def test_each_format_takes_it_unless_alpha_would_be_lost(mode, name):
    with warnings.catch_warnings(action="ignore"):
        if mode[-1] in "Aa" and name in ("JPEG", "BMP", "GIF"):
            with pytest.raises(tdnet.TDNetError, match="has alpha"):
                written(noise(mode), name)
        else:
            assert written(noise(mode), name).size == (37, 21)


@pytest.mark.parametrize("strip", [False, True])
def test_cmyk_keeps_its_profile_and_is_shown_through_it(codec, strip):
    image, profile, file = noise("CMYK"), press_profile(), io.BytesIO()
    image.save(file, "TIFF", icc_profile=profile)
    decoded = codec.decode(codec.encode(file, lossless=True, strip=strip))
    assert (decoded.tobytes(), decoded.info["icc_profile"]) == (image.tobytes(), profile)
    srgb = ImageCms.createProfile("sRGB")
    wanted = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
    with warnings.catch_warnings(action="ignore"):
        assert written(decoded, "TIFF").info["icc_profile"] == profile
        shown = written(decoded, "PNG")
    assert levels_apart(shown, wanted) == 0
    assert "icc_profile" not in shown.info


def test_cmyk_with_alpha_has_no_mode_and_is_refused(codec):
    file = io.BytesIO()
    planes = np.ones((8, 8, 5), np.uint8)
    tifffile.imwrite(file, planes, photometric="separated", extrasamples=["unassalpha"])
    with pytest.raises(tdnet.TDNetError, match="CMYK colours with alpha"):
        codec.encode(file, lossless=True)


@pytest.mark.parametrize(
    ("part", "fields"),
    [
        (b"\x0a", {}),
        (b"", {}),
        (b"\x01", {}),
        (b"\x07" + bytes(4), {}),
        (b"\x01" + bytes(4 * 257), {"grey": True, "exact_alpha": False}),
        (b"\x07", {"lossless": False}),
    ],
    ids=["unknown", "empty", "other planes", "needless palette", "long palette", "not lossless"],
)
def test_a_damaged_mode_is_refused(codec, part, fields):
    sound = unpack(codec.encode(noise("CMYK"), lossless=True), DEFAULT_LIMITS)
    parts = {**sound.parts, Part.MODE: Packed.of(part)}
    data = pack(sound._replace(header=sound.header._replace(**fields), parts=parts))
    for read in (tdnet.info, codec.decode, codec.preview):
        with pytest.raises(tdnet.TDNetError, match="damaged"):
            read(data)
