"""Pictures on the device. The stand-in's memory is the host's, so NumPy and torch can check it."""

import ctypes
import gc
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import tdnet
from tdnet.backends.gpu import dlpack
from tdnet.backends.gpu.arrays import DeviceArray
from tdnet.backends.gpu.device import Device
from tests.support import page, photo


def fetched(array):
    return np.from_dlpack(array, device="cpu")


@pytest.fixture
def on_gpu(gpu):
    with tdnet.Codec(backend="cuda", threads=2) as opened:
        yield opened


def test_decode_array_gives_the_pixels_of_decode(on_gpu, codec):
    rgba = np.dstack([photo(), photo()[..., 0]])
    files = [codec.encode(picture) for picture in (photo(), photo()[..., 1], rgba, page())]
    for data in (*files, codec.encode(photo(), lossless=True)):
        for region in (None, (9, 5, 70, 41)):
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


@pytest.mark.parametrize("version", [None, (1, 0)])
def test_a_consumer_shares_the_memory_and_keeps_it_alive(driver, version):
    with tdnet.Codec(backend="cuda") as on_gpu:
        data = on_gpu.encode(photo())
        array, expected = on_gpu.decode_array(data), np.asarray(on_gpu.decode(data))
    address, capsule = array.address, array.__dlpack__(stream=1, max_version=version)
    # Found by dlpack.h's offsets. Relabelled as the host's, so that torch's CPU build takes it.
    device = (ctypes.c_int32 * 2).from_address(ctypes.addressof(dlpack.tensor_in(capsule)) + 8)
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
    array = DeviceArray.of(photo(), Device(0))
    capsule = array.__dlpack__(copy=True)
    assert dlpack.tensor_in(capsule).data not in (0, array.address)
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

    def __dlpack__(self, stream):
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
    array = DeviceArray(device, picture.shape)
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


def test_encode_takes_torch_tensors_and_copies_those_of_an_iterator(codec):
    tensor = torch.from_numpy(photo()).permute(2, 0, 1).contiguous().permute(1, 2, 0)
    assert codec.encode(tensor) == codec.encode(photo())

    def reusing():
        yield tensor
        tensor.zero_()

    assert list(codec.encode_many(reusing())) == [codec.encode(photo())]


def test_unfit_arrays_are_refused_in_a_line(driver, codec):
    array = DeviceArray.of(photo(), Device(0))
    for change, words in (
        ({"typestr": "<f4"}, "non-uint8"),
        ({"shape": (3, 64, 96)}, "1 to 4"),
        ({"shape": (1 << 20, 1 << 20, 3)}, "limit"),
        ({"data": (photo().ctypes.data, False)}, "not on a GPU"),
    ):
        source = SimpleNamespace(__cuda_array_interface__=array.__cuda_array_interface__ | change)
        with pytest.raises(tdnet.TDNetError, match=words):
            codec.encode(source)
    for tensor in (torch.zeros(8, 8, 3), torch.zeros(8, 8, 3, requires_grad=True)):
        with pytest.raises(tdnet.TDNetError, match="uint8"):
            codec.encode(tensor)
