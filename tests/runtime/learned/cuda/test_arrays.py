"""Pictures on the device. The stand-in's memory is the host's, so NumPy and torch can check it."""

import ctypes
import gc
import weakref
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import tdnet
from tdnet.bitstream.container import Part, unpack
from tdnet.learned.choice import with_checkpoint
from tdnet.learned.cuda.arrays import DeviceArray
from tdnet.learned.cuda.device import Device
from tdnet.learned.cuda.planes import DevicePlanes
from tdnet.limits import DEFAULT_LIMITS
from tests.support import (
    CHECKPOINT,
    COMPACT_CHECKPOINT,
    COMPACT_MODEL,
    drawing,
    on_a_gradient,
    page,
    photo,
)


def fetched(array):
    return np.from_dlpack(array, device="cpu")


def on_device(pixels, index=0):
    planes = DevicePlanes.empty(Device(index), np.atleast_3d(pixels).shape)
    planes.write(np.atleast_3d(pixels))
    return DeviceArray(planes, planes.shape)


def address_of(array):
    return array.__cuda_array_interface__["data"][0]


def tensor_in(capsule):
    """The address of dlpack.h's DLTensor, which follows 32 bytes in a versioned capsule."""
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )(capsule)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return pointer_of(capsule, name) + 32 * (name == b"dltensor_versioned")


def with_alpha(pixels, least=1):
    """A soft alpha, which a lossy coding makes smaller."""
    return np.dstack([pixels, np.maximum(photo(*pixels.shape[:2])[..., 0], least)])


def grey(pixels):
    return pixels[..., 1]


def captioned():
    """A photograph under a line of text."""
    return np.vstack([drawing(32, 256), photo(160, 256)])


@pytest.fixture
def on_gpu(gpu):
    """Of the backends that encode, torch is the one that every GPU host can run."""
    with tdnet.Codec(backend=with_checkpoint("torch", CHECKPOINT), threads=2) as opened:
        yield opened


def test_decode_array_gives_the_pixels_of_decode(on_gpu, codec):
    pictures = (photo(), grey(photo()), page(), grey(page()), drawing(), on_a_gradient())
    files = [codec.encode(each) for picture in pictures for each in (picture, with_alpha(picture))]
    cut_out = with_alpha(page())
    cut_out[:60, :, 3] = 0  # in neither layer
    files += [codec.encode(cut_out, alpha_quality=20), codec.encode(photo(), lossless=True)]
    assert Part.LOSSY_ALPHA in unpack(files[-2], DEFAULT_LIMITS).parts
    for data in files:
        for region in (None, (9, 5, 96, 61)):
            on_cpu, array = (each.decode_array(data, region=region) for each in (codec, on_gpu))
            assert (type(on_cpu), on_cpu.flags.writeable) == (np.ndarray, True)
            assert_array_equal(on_cpu, np.atleast_3d(codec.decode(data, region=region)))
            assert array.__dlpack_device__() == (2, 0)
            assert_array_equal(fetched(array), np.atleast_3d(on_gpu.decode(data, region=region)))


def test_a_photograph_of_several_pieces_never_comes_down(driver, codec):
    data = codec.encode(photo(20, 1403))
    with tdnet.Codec(backend="cuda", device=[1, 0], threads=2) as on_gpu:
        with driver.counting("bytes_down") as counts:
            array = on_gpu.decode_array(data)
        assert (counts["bytes_down"], array.__dlpack_device__()) == (0, (2, 1))
        assert_array_equal(fetched(array), on_gpu.decode(data))


@pytest.mark.parametrize(
    ("picture", "options", "besides_symbols"),
    [
        (grey(photo()), {}, 0),
        (with_alpha(photo()), {}, 64 * 96),
        (with_alpha(photo()), {"alpha_quality": 20}, 0),
        (captioned(), {}, 32 * 256 * 4),
    ],
    ids=["grey", "alpha", "lossy alpha", "exact"],
)
def test_learned_pixels_never_come_down(driver, codec, picture, options, besides_symbols):
    data = codec.encode(picture, **options)
    with tdnet.Codec(backend="cuda") as on_gpu:
        with driver.counting("bytes_up") as symbols:
            on_gpu.decode(data)
        with driver.counting("bytes_up", "bytes_down") as counts:
            on_gpu.decode_array(data)
    assert counts["bytes_down"] == 0
    assert counts["bytes_up"] - symbols["bytes_up"] == pytest.approx(besides_symbols, abs=4)


@pytest.mark.parametrize("version", [None, (1, 0)])
def test_a_consumer_shares_the_memory_and_keeps_it_alive(driver, version):
    with tdnet.Codec(backend="cuda") as on_gpu:
        data = on_gpu.encode(photo())
        array, expected = on_gpu.decode_array(data), np.asarray(on_gpu.decode(data))
    address, capsule = address_of(array), array.__dlpack__(stream=1, max_version=version)
    # Found by dlpack.h's offsets. Relabelled as the host's, so that torch's CPU build takes it.
    device = (ctypes.c_int32 * 2).from_address(tensor_in(capsule) + 8)
    assert list(device) == [2, 0]
    device[0] = 1
    tensor = torch.from_dlpack(capsule)
    del array, capsule
    gc.collect()
    assert (tensor.data_ptr(), driver.library.standin_holds(address, 1)) == (address, True)
    assert_array_equal(tensor.numpy(), expected)
    with driver.counting("live", "calls_without_context") as changes:
        del tensor
    assert changes == {"live": -1, "calls_without_context": 0}


def test_the_other_requests_of_dlpack_are_met_or_refused(gpu):
    array = on_device(photo())
    capsule = array.__dlpack__(copy=True)
    assert ctypes.c_size_t.from_address(tensor_in(capsule)).value not in (0, address_of(array))
    assert_array_equal(array._planes.copy().to_host(), photo())
    for request in ({"dl_device": (2, 1)}, {"dl_device": (1, 0), "copy": False}):
        with pytest.raises(BufferError, match="on GPU 0"):
            array.__dlpack__(**request)
    with pytest.raises(TypeError, match="on a GPU"):
        np.asarray(array)


class Producer:
    """Another library's view of device memory, which is written only once a stream is named."""

    def __init__(self, driver, view, write):
        self._driver, self._view, self._write = driver, view, write

    def __dlpack_device__(self):
        return 2, 1

    def __dlpack__(self, stream, max_version):
        assert self._driver.enqueue(stream, self._write)
        return self._view.__dlpack__()


@pytest.mark.parametrize("protocol", ["dlpack", "interface"])
@pytest.mark.parametrize(
    "cut",
    [np.s_[:], np.s_[40:3:-1, 5::2, ::-1], np.s_[..., 1]],
    ids=["whole", "strided", "grey"],
)
def test_encode_takes_a_device_array_after_the_work_that_writes_it(driver, codec, protocol, cut):
    device, picture = Device(1), photo()
    array = on_device(np.zeros_like(picture), 1)
    memory = np.asarray(SimpleNamespace(__array_interface__=array.__cuda_array_interface__))

    def write():
        memory[:] = picture

    with device.current():
        stream = device.driver.Stream()
        if protocol == "dlpack":
            source = Producer(driver, memory[cut], write)
        else:
            driver.enqueue(stream.handle, write)
            described = memory[cut].__array_interface__ | {"stream": stream.handle}
            source = SimpleNamespace(__cuda_array_interface__=described)
        data = codec.encode(source, lossless=True)
        del stream
    assert_array_equal(codec.decode(data), picture[cut])
    assert driver["last_device"] == 1


def test_encode_takes_what_decode_array_gives(on_gpu):
    array = on_gpu.decode_array(on_gpu.encode(photo()))
    assert on_gpu.encode(array) == on_gpu.encode(fetched(array))


@pytest.mark.parametrize(
    ("picture", "options"),
    [(photo(301, 203), {"group": 3}), (grey(photo()), {}), (with_alpha(photo()), {})],
    ids=["group", "grey", "alpha"],
)
def test_a_device_picture_gives_the_same_file_and_never_goes_up_again(driver, picture, options):
    array = on_device(picture, 1)
    with tdnet.Codec(backend="cuda", device=[0, 1]) as on_gpu:
        with driver.counting("bytes_up", "bytes_down") as from_host:
            expected = on_gpu.encode(picture, **options)
        with driver.counting("bytes_up", "bytes_down") as counts:
            assert on_gpu.encode(array, **options) == expected
    assert counts["bytes_down"] - from_host["bytes_down"] == picture.size
    assert counts["bytes_up"] < 200  # the tiles' descriptions


@pytest.mark.parametrize(
    ("picture", "options"),
    [
        (photo(40, 1403), {}),
        (photo(), {"bpp": 1.5}),
        (photo(9, 5), {"size": 150}),
        (photo(), {"quality": 100}),
        (grey(photo()), {"effort": 2}),
        (page(), {}),
        (with_alpha(photo(), least=0) * (photo()[..., :1] > 99), {}),
        (with_alpha(drawing()), {"lossless": True}),
    ],
    ids=lambda value: str(getattr(value, "shape", value)),
)
@pytest.mark.filterwarnings("ignore:.*allowed")
def test_every_way_to_encode_takes_a_device_picture(on_gpu, picture, options):
    assert on_gpu.encode(on_device(picture), **options) == on_gpu.encode(picture, **options)


def test_the_compact_models_effort_takes_a_device_picture(gpu):
    with tdnet.Codec(COMPACT_MODEL, 2, with_checkpoint("torch", COMPACT_CHECKPOINT)) as on_gpu:
        assert on_gpu.encode(on_device(photo()), effort=2) == on_gpu.encode(photo(), effort=2)


def test_a_picture_on_another_card_crosses_once(driver):
    picture = photo(301, 203)
    array = on_device(picture, 1)
    with tdnet.Codec(backend="cuda", device=0) as on_gpu:
        with driver.counting("bytes_down") as from_host:
            expected = on_gpu.encode(picture)
        with driver.counting("bytes_down") as counts:
            assert on_gpu.encode(array) == expected
    assert 1 <= (counts["bytes_down"] - from_host["bytes_down"]) / picture.size < 1.1


def test_encode_lets_go_of_a_device_picture_and_copies_those_of_an_iterator(on_gpu):
    array = on_device(photo())

    def reusing():
        yield array
        array._planes.fill(0)

    with mock.patch.object(on_gpu.machine, "stream", lambda work, items: map(work, list(items))):
        assert list(on_gpu.encode_many(reusing())) == [on_gpu.encode(photo())]
    alive = weakref.ref(array := on_device(photo()))
    on_gpu.encode(array)
    array = None
    assert alive() is None


def test_encode_takes_torch_tensors_and_copies_those_of_an_iterator(codec):
    tensor = torch.from_numpy(photo()).permute(2, 0, 1).contiguous().permute(1, 2, 0)
    assert codec.encode(tensor) == codec.encode(photo())

    def reusing():
        yield tensor
        tensor.zero_()

    assert list(codec.encode_many(reusing())) == [codec.encode(photo())]


def test_unfit_arrays_are_refused_in_a_line(driver, codec):
    array = on_device(photo())
    for change, words in (
        ({"typestr": "<c8"}, "complex64"),
        ({"shape": (5, 32, 96)}, "1 to 4"),
        ({"shape": (1 << 20, 1 << 20, 3)}, "limit"),
        ({"data": (photo().ctypes.data, False)}, "not on a GPU"),
    ):
        source = SimpleNamespace(__cuda_array_interface__=array.__cuda_array_interface__ | change)
        with pytest.raises(tdnet.TDNetError, match=words):
            codec.encode(source)
    for tensor in (torch.zeros(8, 8, 3).bool(), torch.zeros(8, 8, 3, requires_grad=True)):
        with pytest.raises(tdnet.TDNetError, match=r"integers or floats|a plain array"):
            codec.encode(tensor)
