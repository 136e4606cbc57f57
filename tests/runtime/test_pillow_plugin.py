from unittest import mock

import pytest
from PIL import Image

import tdnet
from tdnet.coding import default_codec
from tests.support import photo


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
def test_open_is_lazy_and_gives_what_decode_gives(tmp_path, mode):
    image = Image.fromarray(photo()).convert(mode)
    image.save(tmp_path / "a.tdn", quality=30)
    data = (tmp_path / "a.tdn").read_bytes()
    assert data == tdnet.encode(image, quality=30)
    with (
        mock.patch.object(default_codec, "decode", wraps=tdnet.decode) as decode,
        Image.open(tmp_path / "a.tdn") as opened,
    ):
        assert (opened.format, opened.size, opened.mode, decode.call_count) == (
            "TDN",
            (96, 64),
            mode,
            0,
        )
        assert opened.tobytes() == tdnet.decode(data).tobytes()
        assert decode.call_count == 1


def test_metadata_goes_both_ways(tmp_path):
    image, exif = Image.fromarray(photo()), Image.Exif()
    exif[0x010F] = "Maker"
    image.info.update(xmp=b"<own/>", icc_profile=b"own")
    image.save(tmp_path / "a.tdn", exif=exif, icc_profile=b"given")
    with Image.open(tmp_path / "a.tdn") as opened:
        assert (opened.info["xmp"], opened.info["icc_profile"]) == (b"<own/>", b"given")
        assert opened.getexif()[0x010F] == "Maker"
    assert image.info["icc_profile"] == b"own"


def test_a_damaged_file_raises_what_callers_of_either_library_expect(tmp_path):
    (tmp_path / "a.tdn").write_bytes(tdnet.encode(photo())[:-9])
    with pytest.raises(tdnet.TDNetError, match="damaged") as raised:
        Image.open(tmp_path / "a.tdn")
    assert isinstance(raised.value, OSError)
