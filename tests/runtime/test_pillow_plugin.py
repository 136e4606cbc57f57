import io
from unittest import mock

import pytest
from PIL import Image, ImageFile, ImageSequence, PngImagePlugin

import tdnet
from tdnet import default_codec
from tests.runtime.images.support import SRGB, animation, notices, opened, saved
from tests.support import in_version_1, photo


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
        assert ("xmp" in opened.info, opened.info["icc_profile"]) == (False, b"given")
        assert opened.getexif()[0x010F] == "Maker"
    assert image.info["icc_profile"] == b"own"


def test_a_damaged_file_raises_what_callers_of_either_library_expect(tmp_path):
    (tmp_path / "a.tdn").write_bytes(tdnet.encode(photo())[:-9])
    with pytest.raises(tdnet.TDNetError, match="damaged") as raised:
        Image.open(tmp_path / "a.tdn")
    assert isinstance(raised.value, OSError)


@pytest.mark.parametrize("piece", [1, 100, 10**6])
def test_the_incremental_parser_reads_it(piece):
    data, parser = tdnet.encode(photo(16, 24)), ImageFile.Parser()
    for start in range(0, len(data), piece):
        parser.feed(data[start : start + piece])
    assert parser.close().tobytes() == tdnet.decode(data).tobytes()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["GIF", "PNG", "WEBP", "TIFF"])
def test_save_takes_the_current_frame(kind):
    files = [
        saved(frame, "TDN")
        for frame in ImageSequence.Iterator(opened(animation(kind, [0, 100, 200])))
    ]
    assert [opened(data).convert("L").getpixel((8, 8)) for data in files] == pytest.approx(
        [0, 100, 200], abs=3
    )


@pytest.mark.parametrize(
    "options",
    [{"save_all": True}, {"append_images": [Image.new("L", (16, 16))]}],
    ids=lambda options: next(iter(options)),
)
def test_what_cannot_be_honoured_is_refused(tmp_path, options):
    image = opened(animation("GIF", [0, 99])) if "save_all" in options else Image.new("L", (16, 16))
    with pytest.raises(tdnet.TDNetError, match=next(iter(options))):
        image.save(tmp_path / "a.tdn", **options)
    assert not list(tmp_path.iterdir())


def test_other_options_are_honoured_or_named():
    image, text = Image.new("RGB", (16, 16), "red"), PngImagePlugin.PngInfo()
    text.add_text("Title", "Red")
    options = {"dpi": (300, 300), "comment": "hello", "pnginfo": text, "transparency": (255, 0, 0)}
    with notices() as messages:
        back = opened(saved(image, "TDN", save_all=True, lossless=False, **options))
        assert opened(saved(back, "TDN", **back.info)).info == back.info
    assert (back.info, messages) == ({"dpi": (300, 300), "comment": b"hello", "Title": "Red"}, [])
    assert back.getchannel("A").getextrema() == (0, 0)
    with pytest.warns(tdnet.TDNetWarning, match="optimize and qualty"):
        saved(image, "TDN", optimize=True, qualty=5)


class Counted(io.BytesIO):
    count = 0

    def read(self, size=-1):
        self.count += len(piece := super().read(size))
        return piece


@pytest.mark.parametrize("layout", [bytes, in_version_1])
def test_open_reads_only_the_tables_and_the_metadata(layout):
    image = Image.fromarray(photo(200, 400))
    image.info.update(comment=b"at the end", dpi=(72, 72))
    data = layout(tdnet.encode(image, tune="psnr"))
    assert Image.open(file := Counted(data)).info == tdnet.decode(data).info == image.info
    assert file.count < 100


def test_a_changed_bit_is_refused_by_verify_and_by_load():
    data = bytearray(tdnet.encode(photo()))
    opened(data).verify()
    data[-9] ^= 1
    for method in ("verify", "load"):
        with pytest.raises(OSError, match="checksum"):
            getattr(opened(data), method)()


@pytest.mark.parametrize(
    ("wanted", "factor"), [((1, 1), 8), ((41, 9), 8), ((42, 9), 4), ((9, 37), 2), ((400, 1), 1)]
)
def test_draft_reduces_as_far_as_still_covers_the_size(wanted, factor):
    image = opened(data := tdnet.encode(photo(75, 331)))
    assert image.draft("RGB", wanted) == ("RGB", (0, 0, 331 / factor, 75 / factor))
    assert image.draft("RGB", (1, 1)) is None
    expected = tdnet.decode(data, reduce=factor)
    assert (image.size, image.tobytes()) == (expected.size, expected.tobytes())


@pytest.mark.parametrize("mode", ["P", "1", "CMYK", "LA"])
def test_a_thumbnail_keeps_a_lossless_files_mode(mode):
    image = opened(tdnet.encode(Image.fromarray(photo()).convert(mode), lossless=True))
    image.thumbnail((12, 12))
    assert (image.mode, image.size) == (mode, (12, 8))


def test_a_drafted_image_counts_as_resized_and_loses_its_location():
    exif = Image.Exif()
    exif.get_ifd(0x8825).update({1: "N", 2: (1.0, 2.0, 3.0)})
    image = opened(saved(Image.fromarray(photo()), "TDN", exif=exif))
    assert image.getexif().get_ifd(0x8825)
    image.draft(None, (9, 9))
    with pytest.warns(tdnet.TDNetWarning, match="location was left out"):
        assert not tdnet.decode(tdnet.encode(image)).getexif().get_ifd(0x8825)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("truncated", [False, True])
def test_open_meets_any_cut_or_changed_byte_as_decode_does(monkeypatch, truncated):
    """It has no checksum to rely on."""
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", truncated)
    image = Image.fromarray(photo(16, 16)).convert("RGBA")
    image.info.update(comment=b"last", icc_profile=SRGB, dpi=(72, 72))
    data = tdnet.encode(image, quality=0)
    for at in range(4, len(data)):
        for bad in data[:at], data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :]:
            try:
                expected = tdnet.decode(bad, partial=truncated)
            except tdnet.TDNetError:
                with pytest.raises(tdnet.TDNetError):
                    opened(bad).load()
            else:
                found = opened(bad)
                assert (found.info, found.tobytes()) == (expected.info, expected.tobytes())
