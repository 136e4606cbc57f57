"""Every coder takes and gives a deep picture's floats."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tdnet
from tdnet.bitstream.container import unpack
from tdnet.bitstream.tiling import Box
from tdnet.images.pixels import BYTES, SIGNAL
from tdnet.images.planes import HostPlanes
from tdnet.learned.graphs import GraphCoder
from tdnet.learned.interface import DecodeJob, EncodeJob
from tdnet.limits import Limits
from tdnet.model.steps import step_code
from tests.support import ROOT, photo

pytestmark = pytest.mark.filterwarnings("ignore:building the TensorRT")

# It spans four levels of a byte.
RAMP = np.broadcast_to(np.linspace(0.5, 0.516, 64, dtype=SIGNAL)[:, None], (32, 64, 3)).copy()


def header_for(codec, step):
    header = unpack(codec.encode(photo(32, 64), quality=50), Limits()).header.learned()
    return header._replace(step_code=step_code(step))


def decoded(decode, header, streams, dtype, region=None):
    region = region or header.whole
    into = HostPlanes.empty((region.height, region.width, 3), dtype)
    assert decode([DecodeJob(header, streams, region, into)]) == [None]
    return into.to_host()


def graph_coder(codec):
    return GraphCoder(codec.models.default, codec.machine.workers)


def test_floats_are_the_bytes_unrounded_from_black_to_white(shipped_codec):
    coder, header = graph_coder(shipped_codec), header_for(shipped_codec, 0.05)
    picture = photo(32, 64).copy()
    picture[:16, :16], picture[16:, :16] = 0, 255
    jobs = [EncodeJob(header, HostPlanes(rgb)) for rgb in (picture, picture / np.float32(255))]
    streams, from_floats = coder.encode(jobs)
    assert len(from_floats[0]) == pytest.approx(len(streams[0]), abs=2)
    for decode, region in ((coder.decode, None), (coder.preview, Box(0, 0, 8, 4))):
        floats, levels = (decoded(decode, header, streams, t, region) for t in (SIGNAL, BYTES))
        assert_allclose(255 * floats, levels, atol=0.501)
    floats = decoded(coder.decode, header, streams, SIGNAL)
    assert (floats.min(), floats.max()) == (0, 1)


def test_a_ramp_keeps_what_lies_between_two_levels(codec):
    coder, header = graph_coder(codec), header_for(codec, 0.002)
    (streams,) = coder.encode([EncodeJob(header, HostPlanes(RAMP))])
    assert_allclose(decoded(coder.decode, header, streams, SIGNAL), RAMP, atol=0.2 / 255)


def test_a_gpu_codes_floats_and_bytes_in_one_batch(gpu, open_on_gpu, codec):
    cpu, header = graph_coder(codec), header_for(codec, 0.002)
    pictures = [RAMP, photo(32, 64), RAMP[:, ::-1]]
    with open_on_gpu() as on_gpu:
        coder = on_gpu.machine.coder(on_gpu.models.default)
        places = HostPlanes, HostPlanes, coder
        targets = [at.empty(rgb.shape, rgb.dtype) for at, rgb in zip(places, pictures, strict=True)]
        for target, rgb in zip(targets, pictures, strict=True):
            target.write(rgb)
        streams = coder.encode([EncodeJob(header, target) for target in targets])
        for target in targets:
            target.write(np.zeros(target.shape, target.dtype))
        jobs = [
            DecodeJob(header, s, header.whole, t) for s, t in zip(streams, targets, strict=True)
        ]
        assert coder.decode(jobs) == [None] * 3
    for rgb, tiles, target in zip(pictures, streams, targets, strict=True):
        level = 1 if rgb.dtype == BYTES else 0.2 / 255
        for expected in (rgb, decoded(cpu.decode, header, tiles, rgb.dtype)):
            assert_allclose(target.to_host().astype(float), expected, atol=level)


@pytest.mark.parametrize("backend", ["cpu", "cuda"])
def test_an_older_folder_refuses_floats_with_both_cures(driver, tmp_path, backend):
    engine = shutil.copytree(ROOT / "tests/frozen/v2/paper", tmp_path / "engine")
    with tdnet.Codec(engine, backend=backend) as old:
        coder, header = old.machine.coder(old.models.default), header_for(old, 0.1)
        jobs = [EncodeJob(header, HostPlanes(rgb)) for rgb in (RAMP, photo(32, 64))]
        refusal, streams = coder.encode(jobs)
        (other,) = coder.decode([DecodeJob(header, streams, header.whole, HostPlanes(RAMP.copy()))])
    assert str(refusal) == str(other)
    assert "export the model again" in str(refusal)
    assert "convert the picture to 8 bits" in str(refusal)
