import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from tdnet.learned.cuda.device import Device
from tdnet_kernels.cuda import compiler
from tdnet_kernels.cuda.resize import CROP, RESIZE_SIGNATURES, queue_resize, resize_source
from tests.support import levels_apart


def resized(picture, cut, size):
    """`cut` gives the crops, as views of the picture."""
    device = Device(0)
    from tdnet_kernels.cuda.launcher import Module
    from tdnet_kernels.cuda.memory import MirroredBuffer, new_stream, wait_for

    cubin, _ = compiler.compile_cubin(resize_source(), device.architecture)
    views = cut(picture)
    with device.current():
        stream, module = new_stream(), Module(cubin, RESIZE_SIGNATURES)
        source, table, results = buffers = [MirroredBuffer(stream) for _ in range(3)]
        source.reserve(picture.shape, np.uint8)[:] = picture
        results.reserve((len(views), *size, 3), np.uint8)
        crops = np.zeros(len(views), CROP)
        for index, view in enumerate(views):
            address = source.address + view.ctypes.data - picture.ctypes.data
            target = results.address + index * results.host[0].nbytes
            crops[index] = address, view.strides, view.shape[:2], target
        source.upload()
        queue_resize(module, stream, table, crops, size)
        results.download()
        wait_for(stream)
        made = results.host.copy()
        for buffer in buffers:
            buffer.free()
        module.unload()
        del stream
    return made


def by_pillow(pixels, size):
    return np.asarray(Image.fromarray(pixels).resize(size[::-1], Image.Resampling.BILINEAR))


@pytest.mark.parametrize("size", [(56, 56), (1, 1), (3, 200), (75, 50)])
def test_crops_of_mixed_sizes_are_resized_as_pillow_does_it(gpu, random, size):
    def cut(whole):
        grey = np.broadcast_to(whole[5:90, :77, 1:2], (85, 77, 3))
        return [whole, whole[7:8, 9:10], whole[3:40, 11:], whole[:112, :112], whole[:, :2], grey]

    picture = random.integers(0, 256, (150, 333, 3), np.uint8)
    made = resized(picture, cut, size)
    assert levels_apart(made, np.stack([by_pillow(view, size) for view in cut(picture)])) <= 1
    # Some of Pillow's releases shrink a tall crop's columns first, and so round differently.
    rows_first = [by_pillow(by_pillow(view, (len(view), size[1])), size) for view in cut(picture)]
    assert np.mean(made != rows_first) < 0.03  # only where rounding is a tie


def test_a_crop_of_the_results_size_is_copied(gpu, random):
    picture = random.integers(0, 256, (40, 50, 3), np.uint8)
    (made,) = resized(picture, lambda whole: [whole[3:34, 5:42]], (31, 37))
    assert_array_equal(made, picture[3:34, 5:42])
