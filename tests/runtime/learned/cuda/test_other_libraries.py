"""DLPack both ways with torch and CuPy, each on a stream of its own. Only a real card shows it."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.support import levels_apart, photo

pytestmark = pytest.mark.gpu

DELAY = 500_000_000  # cycles: a quarter of a second or more, which an unwaited read would beat


class Torch:
    def __init__(self):
        self.module = torch = pytest.importorskip("torch")
        if not torch.cuda.is_available():
            pytest.skip("needs a build of torch for CUDA")
        self._stream = torch.cuda.Stream()

    def own_stream(self):
        return self.module.cuda.stream(self._stream)

    def stall(self):
        self.module.cuda._sleep(DELAY)

    def is_busy(self):
        return not self._stream.query()

    def upload(self, pixels):
        return self.module.from_numpy(pixels).cuda()

    def download(self, array):
        return array.cpu().numpy()


class CuPy:
    def __init__(self):
        self.module = cupy = pytest.importorskip("cupy")
        self._stream = cupy.cuda.Stream(non_blocking=True)
        wait = f"for (long long start = clock64(); clock64() - start < {DELAY};) {{}}"
        self._spin = cupy.RawKernel(f'extern "C" __global__ void spin() {{ {wait} }}', "spin")

    def own_stream(self):
        return self._stream

    def stall(self):
        self._spin((1,), (1,), ())

    def is_busy(self):
        return not self._stream.done

    def upload(self, pixels):
        return self.module.asarray(pixels)

    def download(self, array):
        return array.get()


@pytest.fixture(params=[Torch, CuPy])
def library(request):
    opened = request.param()
    with opened.own_stream():
        yield opened


def test_a_library_takes_our_array_with_no_copy_and_keeps_it(open_on_gpu, library, codec):
    data = codec.encode(photo())
    with open_on_gpu() as on_gpu:
        ours = on_gpu.decode_array(data)
        address, theirs = ours.address, library.module.from_dlpack(ours)
    del ours
    gc.collect()
    assert theirs.__cuda_array_interface__["data"][0] == address
    assert levels_apart(library.download(theirs + 0), codec.decode(data)) <= 1


@pytest.mark.parametrize("cut", [np.s_[:], np.s_[3:40, 5::2]], ids=["whole", "strided"])
def test_encode_waits_for_the_librarys_stream(open_on_gpu, library, cut):
    picture = photo()
    source, target = library.upload(picture), library.upload(picture)
    with open_on_gpu() as on_gpu:
        expected = on_gpu.encode(picture[cut])
        # Loading a kernel or growing a buffer waits for the device, so the first round does those.
        for _ in range(2):
            target[...] = 0
            library.stall()
            target[...] = source
            was_busy = library.is_busy()
            assert on_gpu.encode(target[cut]) == expected
    assert was_busy
    assert_array_equal(library.download(target), picture)
