"""Version 3 is as its page says, and a damaged file is refused."""

import io

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import tdnet
from tdnet.bitstream.container import Part, pack, unpack
from tdnet.bitstream.fields import Packed
from tests import reference_decoder, reference_depth
from tests.runtime.deep.support import as_png, scene, spread
from tests.runtime.images.support import xmp_with
from tests.support import ROOT, drawing, levels_apart, photo, run_python

SMALL = {"height": 24, "width": 40}


def rich():
    """It has a curve, marks of several values, and alpha that no bytes can hold."""
    values = np.dstack([50 * scene(**SMALL) ** 6, 0.1 + scene(**SMALL, planes=1) / 2]).astype("f4")
    values[3, 4:9, 1], values[20, 30, :3] = np.nan, np.inf
    return values


def tagged(transfer, values, *chunks):
    return as_png(values, (b"cICP", bytes([9, transfer, 0, 1])), *chunks)


def with_named_gaps():
    values = spread(-20, 40, "i2", planes=1, **SMALL)[..., 0]
    values[values == 0], values[5:9], values[20, 20] = 1, 0, 30000
    tifffile.imwrite(file := io.BytesIO(), values, extratags=[(42113, "s", 0, "0")])
    return file.getvalue()


WITH_A_MASK = np.dstack([spread(0, 60000, "u2", **SMALL), 65535 * (scene(**SMALL, planes=1) > 0.4)])
KINDS = {
    "floats": (rich(), {}),
    "grey as RGB": (spread(9, 999, "u2", planes=1, **SMALL).repeat(3, 2), {}),
    "gaps and a stray": (with_named_gaps(), {}),
    "the compact model": (spread(-70, 900, "i2", planes=1, **SMALL), {"tune": "psnr"}),
    "PQ": (tagged(16, spread(0, 50000, "u2", **SMALL), (b"cLLI", bytes(range(8)))), {}),
    "HLG with alpha": (tagged(18, WITH_A_MASK.astype("u2")), {}),
    "lossy alpha": (spread(0, 1, "f2", **SMALL)[..., :2], {"alpha_quality": 30}),
    "an exact layer": (np.dstack([drawing(), drawing()[..., 0]]) * np.uint16(257), {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_decoder_written_from_the_manual_agrees(codec, kind):
    source, options = KINDS[kind]
    data = codec.encode(io.BytesIO(source) if isinstance(source, bytes) else source, **options)
    folder = codec.models.for_decoding(tdnet.info(data).model_id).folder
    _, wanted, _ = reference_decoder.decode(data, folder)
    found = codec.decode_array(data, full_depth=True)
    assert (tdnet.info(data).version, wanted.dtype) == (3, found.dtype)
    if "alpha_quality" in options:  # it is a learned picture of 8 bits, and may be a level off
        assert levels_apart(*(np.rint(255 * each[..., -1]) for each in (found, wanted))) <= 1
        found, wanted = found[..., :-1], wanted[..., :-1]
    assert_allclose(found, wanted, rtol=1e-3, atol=1e-4 if found.dtype.kind == "f" else 1)
    _, shown, _ = reference_decoder.decode(data, folder, shown=True)
    assert levels_apart(codec.decode_array(data), shown) <= 1


def test_damaged_parts_are_refused_or_decode(codec, random):
    file, decoded = unpack(codec.encode(rich()), codec.limits), 0
    for _ in range(400):
        kind = random.choice([Part.DEPTH, Part.DEPTH, Part.MARKS, Part.ALPHA])
        content = bytearray(file.parts[kind].unpack())
        for place in random.integers(0, len(content), 2):
            content[place : place + random.choice([1] * 20 + [0, 2])] = random.bytes(1)
        data = pack(file._replace(parts={**file.parts, kind: Packed.of(bytes(content))}))
        try:
            with np.errstate(all="raise", under="ignore"):
                assert codec.decode(data).size == (40, 24)
                assert codec.decode_array(data, full_depth=True).shape == (24, 40, 4)
        except tdnet.TDNetError:
            if kind == Part.DEPTH:
                with pytest.raises(ValueError, match=r"damaged|size|unknown|large"):
                    reference_depth.read_depth(bytes(content))
        else:
            decoded += 1
            assert kind != Part.DEPTH or reference_depth.read_depth(bytes(content))
    assert 100 < decoded < 400


def test_an_older_engine_folder_gives_the_two_cures():
    with tdnet.Codec(ROOT / "tests/frozen/v2/light", threads=1, backend="cpu") as older:
        assert older.decode(older.encode(photo())).size == (96, 64)
        for quality in (50, 100):
            with pytest.raises(tdnet.TDNetError, match=r"export the model again.*to 8 bits"):
                older.encode(spread(0, 4095, "u2"), quality=quality)


def test_a_newly_exported_model_takes_deep_pictures(trained):
    with tdnet.Codec(trained("paper", "paper") / "engine", threads=1, backend="cpu") as codec:
        levels = np.rint(255 * scene()).astype(np.uint8)
        deep = codec.decode_array(codec.encode(levels * np.uint16(257)), full_depth=True)
        assert levels_apart(np.rint(deep / 257), codec.decode_array(codec.encode(levels))) <= 1


def test_a_deep_file_that_is_encoded_again_says_what_it_loses(codec):
    with pytest.warns(tdnet.TDNetWarning, match="16 bits"):
        codec.encode(io.BytesIO(codec.encode(spread(0, 4095, "u2"))))


def test_8_bit_pictures_never_import_imagecodecs(tmp_path):
    image = Image.fromarray(photo())
    for suffix in ("png", "jpg", "avif", "webp", "ppm", "tif"):
        image.save(tmp_path / f"{suffix}.{suffix}")
    image.convert("LA").save(tmp_path / "lzw.tif", compression="tiff_lzw")
    image.convert("P").save(tmp_path / "palette.tif", compression="tiff_adobe_deflate")
    packed = b"brobxml " + imagecodecs.brotli_encode(xmp_with())
    bare = imagecodecs.jpegxl_encode(photo(), usecontainer=True)
    (tmp_path / "jxl.jxl").write_bytes(bare + (4 + len(packed)).to_bytes(4) + packed)
    code = """import sys, tdnet, PIL.Image
done = tdnet.encode_files(sys.argv[1], backend="cpu")
done += tdnet.decode_files(sys.argv[1], sys.argv[1] + "/back", backend="cpu")
tdnet.encode(PIL.Image.open(sys.argv[1] + "/lzw.tif"))
print(sum(not each.error for each in done), "imagecodecs" in sys.modules)"""
    assert_array_equal(run_python(code, tmp_path).stdout.split(), ["18", "False"])
    assert tdnet.decode((tmp_path / "jxl.tdn").read_bytes()).info["xmp"] == xmp_with()
