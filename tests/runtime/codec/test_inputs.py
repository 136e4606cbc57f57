"""Files and arrays are taken in the forms that programs have them."""

import io
import mmap
from array import array

import numpy as np
import pytest
import torch
from PIL import Image

import tdnet
from tdnet.decoding.decode import as_array
from tests.support import photo


class Trickle:
    """Like a socket, it cannot seek, and gives less than is asked for."""

    def __init__(self, data):
        self.file = io.BytesIO(data)

    def read(self, size):
        return self.file.read(min(size, 3))


def forms_of(path):
    data = path.read_bytes()
    yield from (data, bytearray(data), memoryview(data), array("B", data), path, str(path))
    row = np.frombuffer(data, np.uint8)
    yield from (row, np.repeat(row, 2)[::2], torch.tensor(row), np.str_(path), Trickle(data))
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        file.read()  # as after writing it
        yield from (file, mapped)
        assert not file.closed


def test_every_call_that_decodes_takes_every_form(codec, tmp_path):
    (path := tmp_path / "a.tdn").write_bytes(data := codec.encode(photo(16, 24)))
    for call in (
        tdnet.info,
        tdnet.decode,
        tdnet.preview,
        lambda file: codec.decode_array(file).tobytes(),
        lambda file: codec.decode_batch(iter([file])).tobytes(),
        lambda file: list(codec.decode_many([file])),
    ):
        assert all(call(form) == call(data) for form in forms_of(path))


def test_encoding_takes_every_form_of_a_picture_file(codec, tmp_path):
    Image.fromarray(photo(16, 24)).save(path := tmp_path / "a.png")
    expected = codec.encode(photo(16, 24))
    assert {codec.encode(form) for form in forms_of(path)} == {expected}
    assert set(codec.encode_many(forms_of(path))) == {expected}


def test_what_is_no_file_is_refused_in_a_line(codec, tmp_path):
    (tmp_path / "a.txt").write_text("words")
    with (tmp_path / "a.txt").open() as text, (tmp_path / "a.txt").open("rb") as closed:
        closed.close()
        for source, words in (
            (tmp_path / "none.tdn", "cannot read .*none.tdn: No such file"),
            (tmp_path, "Is a directory"),
            ("a\0", "null"),
            (tmp_path / "a.txt", "not a .tdn file"),
            (text, 'mode "rb"'),
            (closed, "closed file"),
            (None, "give the bytes"),
            (Image.new("L", (1, 1)), "give the bytes"),
            (torch.ones(3, requires_grad=True), "give the bytes"),
        ):
            with pytest.raises(tdnet.TDNetError, match=words):
                codec.decode(source)


def test_a_large_file_of_another_kind_is_hardly_read(codec):
    with pytest.raises(tdnet.TDNetError, match=r"not a \.tdn"):
        codec.decode(file := io.BytesIO(bytes(1 << 22)))
    assert file.tell() < 1 << 17


@pytest.mark.parametrize("call", ["decode_batch", "decode_many", "encode_many"])
def test_one_file_in_place_of_a_list_is_refused(codec, tmp_path, call):
    for one in (b"ab", "a.tdn", tmp_path, io.BytesIO(b"a\nb")):
        with pytest.raises(tdnet.TDNetError, match="put it in a list"):
            getattr(codec, call)(one)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_channels_may_come_first(codec, channels, dtype):
    last = photo(9, 14)[..., [0, 1, 2, 0][:channels]].astype(dtype)
    first = np.moveaxis(last, 2, 0).copy()
    found = codec.encode(first), codec.encode(torch.tensor(first)), *codec.encode_many([first])
    assert set(found) == {codec.encode(last)}


def test_channels_may_come_first_on_a_gpu(gpu):
    with tdnet.Codec(threads=1, backend="cuda") as on_gpu:
        planes = on_gpu.machine.coder(on_gpu.models.default).empty((3, 16, 24))
        planes.write(np.moveaxis(photo(16, 24), 2, 0).copy())
        assert on_gpu.encode(as_array(planes, planes.shape)) == on_gpu.encode(photo(16, 24))


def test_a_shape_that_could_be_either_has_its_channels_last(codec):
    found = tdnet.info(codec.encode(photo(3, 40)))
    assert (found.width, found.height, found.mode) == (40, 3, "RGB")


def test_the_limits_see_the_sides_of_a_channels_first_array():
    strict = tdnet.Codec(backend="cpu", limits=tdnet.Limits(max_pixels=1000))
    with strict, pytest.raises(tdnet.TDNetError, match="50x30"):
        strict.encode(np.zeros((3, 30, 50), np.uint8))
