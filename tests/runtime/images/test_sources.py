"""Whatever can be read from, and iterators that reuse what they give."""

import gzip
import io
import pickle
import tempfile
import zipfile

import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageSequence

import tdnet
from tdnet.images.sources import register_optional_plugins
from tests.runtime.images.support import animation, opened, read, saved
from tests.support import photo, run_python

IMAGE = Image.fromarray(photo(16, 24))
LEVELS = [0, 40, 80, 120, 160]
PAGES = [Image.new("L", (16, 16), level) for level in LEVELS]


class Trickle:
    """Like a network response: it only reads, and a little at a time."""

    def __init__(self, data):
        self.rest = data

    def read(self, size):
        piece, self.rest = self.rest[: min(size, 99)], self.rest[min(size, 99) :]
        return piece


def spooled(data):
    file = tempfile.NamedTemporaryFile()  # noqa: SIM115
    file.write(data)
    return file


def gzipped(data):
    return gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(data)))


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("a", data)
    return zipfile.ZipFile(buffer).open("a")


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "HEIF"])
@pytest.mark.parametrize("wrap", [Trickle, spooled, zipped, gzipped])
def test_any_file_like_object_will_do(kind, wrap):
    register_optional_plugins()
    data = saved(IMAGE, kind)
    assert_array_equal(read(wrap(data))[0].pixels, opened(data))


def test_a_text_file_is_refused_with_the_cure():
    with pytest.raises(tdnet.TDNetError, match='"rb"'):
        read(io.StringIO("text"))


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "GIF", "WEBP", "JPEG"])
def test_the_callers_file_and_image_stay_usable(kind):
    file = io.BytesIO(saved(IMAGE, kind))
    image = Image.open(file)
    read(image)
    assert image.tobytes() == opened(file.getvalue()).tobytes()
    read(file)
    assert not file.closed


def reused_array(_):
    array = np.empty((16, 16), np.uint8)
    for level in LEVELS:
        array[:] = level
        yield array


def reused_image(_):
    image = PAGES[0].copy()
    for page in PAGES:
        image.paste(page)
        yield image


def reused_path(folder):
    for page in PAGES:
        page.save(folder / "frame.png")
        yield folder / "frame.png"


def closed_files(_):
    for page in PAGES:
        with io.BytesIO(saved(page, "PNG")) as file:
            yield file


def frames_of(kind):
    return lambda _: ImageSequence.Iterator(opened(animation(kind, LEVELS)))


@pytest.mark.filterwarnings("ignore:only frame 0")
@pytest.mark.parametrize(
    "source",
    [
        reused_array,
        reused_image,
        reused_path,
        closed_files,
        *map(frames_of, ("TIFF", "GIF", "PNG", "WEBP")),
    ],
)
def test_encode_many_takes_each_picture_as_it_was_given(codec, tmp_path, source):
    files = list(codec.encode_many(source(tmp_path)))
    assert [np.mean(codec.decode(data)) for data in files] == pytest.approx(LEVELS, abs=3)


def test_decode_many_takes_each_file_as_it_was_given(codec):
    files, buffer = [codec.encode(page) for page in PAGES], bytearray()

    def reusing():
        for data in files:
            buffer[:] = data
            yield buffer

    assert [np.mean(image) for image in codec.decode_many(reusing())] == pytest.approx(
        LEVELS, abs=3
    )


def test_a_bad_picture_raises_in_its_turn(codec):
    results = codec.encode_many([IMAGE, "missing.png"])
    assert tdnet.info(next(results)).width == 24
    with pytest.raises(tdnet.TDNetError, match="No such file"):
        next(results)


def test_decoding_loads_nothing_that_only_reading_needs(codec, tmp_path):
    (tmp_path / "a.tdn").write_bytes(codec.encode(io.BytesIO(saved(IMAGE, "JPEG", dpi=(99, 99)))))
    code = "import sys, tdnet; tdnet.decode(open(sys.argv[1], 'rb').read()); print(*sys.modules)"
    loaded = set(run_python(code, tmp_path / "a.tdn").stdout.split())
    assert "tdnet.images.metadata.record" in loaded
    assert not loaded & {"tifffile", "PIL.ImageCms", "tdnet.images.reading", "tdnet.images.embed"}


@pytest.mark.parametrize("kind", ["GIF", "PNG", "TIFF", "WEBP"])
def test_an_open_animation_is_its_current_frame_with_what_was_drawn_on_it(kind):
    image = opened(animation(kind, LEVELS[1:]))
    image.paste(image.crop((0, 0, 4, 4)).point(lambda _: 0))
    wanted = np.asarray(image.convert("RGB"))
    picture, notice = read(image)
    assert_array_equal(picture.rgb(), wanted)
    assert "only frame 0" in notice
    image.seek(2)
    assert read(image)[0].pixels[8, 8, 0] == LEVELS[3]


def test_a_jxl_animation_is_not_taken_for_its_last_frame():
    register_optional_plugins()
    data = imagecodecs.jpegxl_encode(np.stack([photo(16, 24)] * 3), lossless=True)
    with pytest.raises(tdnet.TDNetError, match="animation"):
        read(bytes(data))


@pytest.mark.parametrize("kind", ["TIFF", "GIF", "PNG", "JPEG", "WEBP"])
def test_an_image_outlives_its_file_and_survives_pickling(kind):
    with io.BytesIO(saved(IMAGE, kind)) as file, Image.open(file) as image:
        image.load()
    for source in (image, pickle.loads(pickle.dumps(image))):
        assert_array_equal(read(source)[0].pixels, image.convert("RGB"))
