"""Deep pictures come back alike on every backend."""

import numpy as np
import pytest

import tdnet
from tdnet.learned.cuda.arrays import DeviceArray
from tdnet.learned.cuda.device import Device
from tdnet.learned.cuda.planes import DevicePlanes
from tests.runtime.deep.support import decibels, spread
from tests.support import ROOT, levels_apart


@pytest.mark.usefixtures("gpu")
def test_the_gpu_backends_agree_with_the_cpu(codec, open_on_gpu):
    values = spread(100, 4000, "u2", height=20, width=28)
    planes = DevicePlanes.empty(Device(0), values.shape, values.dtype)
    planes.write(values)
    # These are stored, since reading an HDR picture takes a package that a GPU host may lack.
    files = [ROOT / "tests/frozen/v3" / f"{name}.tdn" for name in ("pq", "hlg", "floats")]
    files.append(codec.encode(values))
    assert [tdnet.info(data).hdr for data in files] == ["PQ", "HLG", "linear", None]
    regions = [(3, 2, 26, 17)] * len(files)

    def shown(each):
        yield each.decode_batch(files)
        yield each.decode_batch(files, regions, size=(20, 12))
        yield from (each.decode_array(data, region=regions[0]) for data in files)
        yield from (np.array(each.preview(data)) for data in files)

    with open_on_gpu() as on_gpu:
        data = on_gpu.encode(DeviceArray(planes, values.shape), quality=100)
        back = np.from_dlpack(on_gpu.decode_array(data, full_depth=True), device="cpu")
        for found, wanted in zip(shown(on_gpu), shown(codec), strict=True):
            assert levels_apart(np.from_dlpack(found, device="cpu"), wanted) <= 1
    assert back.dtype == values.dtype
    assert decibels(values, back) >= 56
