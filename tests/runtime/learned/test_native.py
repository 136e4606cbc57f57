import hashlib
import io
import shutil
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

import tdnet
from tdnet.bitstream.container import pack, unpack
from tdnet.bitstream.header import step_of
from tdnet.bitstream.tiling import latent_grid, tiles_touching
from tdnet.images.planes import HostPlanes
from tdnet.learned.graphs import GraphCoder
from tdnet.learned.interface import DecodeJob
from tdnet.learned.onnx_runtime import CpuGraph
from tdnet.learned.streams import write_tiles
from tdnet.model.folder import SYNTHESIS, TABLES, Model
from tdnet.model.manifest import MANIFEST
from tdnet.model.steps import log_step_of
from tdnet.support import timing
from tdnet_kernels._native import instruction_sets
from tdnet_kernels.entropy.coder import TileCoder
from tdnet_kernels.synthesis.decoder import LightDecoder
from tests import reference_decoder
from tests.support import DEFAULT_MODEL, levels_apart, photo, run_python

# Decoding a file that has no metadata has no use for these.
UNUSED = {
    "onnxruntime",
    "threadpoolctl",
    "tdnet.batch",
    "tdnet.encoding.encode",
    "tdnet.encoding.rate.search",
    "tdnet.images.read",
    "tdnet_kernels.tucker",
}


@pytest.fixture(scope="module")
def engine():
    return DEFAULT_MODEL


@pytest.fixture(scope="module")
def light(engine):
    with tdnet.Codec(engine, threads=1, backend="cpu") as opened:
        yield opened


@pytest.fixture(scope="module")
def decoders(engine):
    """One for each instruction set."""
    tables, weights = dict(np.load(engine / TABLES)), dict(np.load(engine / SYNTHESIS))
    return [LightDecoder(TileCoder(tables, name), weights) for name in instruction_sets()]


def parsed(codec, data):
    """The header, the grid and each tile's code."""
    container, model = unpack(data, codec.limits), codec.models.default
    header = container.header
    grid = latent_grid(header.width, header.height, header.block)
    options = log_step_of(header.step_code), model.truncation(header.group)
    codes = {
        tile: model.coder.decode(stream, (tile.height, tile.width), *options)
        for tile, stream in zip(tiles_touching(grid, grid), container.tiles, strict=True)
    }
    return header, grid, codes


def synthesised(coder, header, codes):
    rgb = HostPlanes.empty((header.height, header.width, 3))
    assert coder.decode([DecodeJob(header, codes, header.whole, rgb)]) == [None]
    return rgb.to_host()


@pytest.mark.parametrize("size", [(1, 1), (33, 31), (70, 401), (330, 60)])
@pytest.mark.parametrize("target", [{"quality": 100}, {"quality": 30}, {"group": 1}], ids=str)
def test_the_pixels_are_within_a_level_of_the_graphs(light, decoders, size, target):
    data = light.encode(photo(*size), **target)
    with timing.recording() as stages, mock.patch.object(CpuGraph, "run") as graph:
        pixels, preview = light.decode(data), light.preview(data)
    assert not graph.called
    assert {"cabac", "decoder"} <= stages.keys()

    header, grid, codes = parsed(light, data)
    model, step = light.models.default, step_of(header.step_code)
    expected = synthesised(GraphCoder(model, light.machine.workers), header, codes)
    assert levels_apart(pixels, expected) <= 1
    for decoder in decoders:
        with mock.patch.object(model, "light_decoder", decoder):
            assert levels_apart(light.decode(data), expected) <= 1
    means = np.empty((grid.height, grid.width, 3), np.float32)
    for tile, code in codes.items():
        means[tile.within(grid)] = code.symbols[..., :3]
    small = CpuGraph(model, "preview").run(means, step, threads=1)
    assert levels_apart(preview, small[: -(-size[0] // 8), : -(-size[1] // 8)]) <= 1


def test_a_decoder_written_from_the_manual_agrees(light, engine):
    data = light.encode(photo(30, 50), group=3)
    assert levels_apart(light.decode(data), reference_decoder.decode(data, engine)[1]) <= 1


def test_threads_and_regions_give_the_same_bytes(light, engine):
    data, box = light.encode(photo(340, 420)), (301, 7, 420, 333)
    whole = light.decode(data)
    with tdnet.Codec(engine, threads=3, backend="cpu") as threaded:
        assert threaded.decode(data) == whole
        assert threaded.decode(data, region=box) == whole.crop(box)
        assert list(threaded.decode_many([data] * 4)) == [whole] * 4


def test_codes_in_memory_give_what_their_file_does(shipped_codec):
    codec, model = shipped_codec, shipped_codec.models.default
    data = codec.encode(photo(40, 330), group=2)
    header, _, codes = parsed(codec, data)
    streams = write_tiles(model, codec.machine.workers, header, codes)
    assert [*streams.values()] == unpack(data, codec.limits).tiles
    assert_array_equal(synthesised(codec.machine.coder(model), header, codes), codec.decode(data))


def test_a_damaged_tile_is_one_clear_error(light, engine):
    container = unpack(light.encode(photo(40, 700)), light.limits)
    tiles = [*container.tiles[:-1], container.tiles[-1] + bytes(9)]
    with (
        tdnet.Codec(engine, threads=2, backend="cpu") as threaded,
        pytest.raises(tdnet.TDNetError, match=r"damaged.*bytes after its last symbol"),
    ):
        threaded.decode(pack(container._replace(tiles=tiles)))


def archive(arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda arrays: b"PK\3\4 and no more", "is not valid"),
        (lambda arrays: archive(arrays)[:-999], "is not valid"),
        (lambda arrays: archive(arrays | {"synthesis": np.array(["a"])}), "more than numbers"),
        (lambda arrays: archive(arrays | {"synthesis": np.zeros(3)}), "synthesis has the wrong"),
        (lambda arrays: archive({}), "trained_steps is missing"),
    ],
)
def test_damaged_weights_are_one_line(light, engine, cli, tmp_path, change, words):
    (tmp_path / "a.tdn").write_bytes(light.encode(photo()))
    folder = shutil.copytree(engine, tmp_path / "engine")
    content = change(dict(np.load(engine / SYNTHESIS)))
    (folder / SYNTHESIS).write_bytes(content)
    command = ("tdnet", "decode", "a.tdn", "--engine", folder, "--backend", "cpu")
    assert cli(*command).refused(f"{SYNTHESIS} is damaged")

    manifest = Model(engine).manifest
    digests = manifest.sha256 | {SYNTHESIS: hashlib.sha256(content).hexdigest()}
    (folder / MANIFEST).write_text(replace(manifest, sha256=digests).to_json())
    assert cli(*command).refused(words)


def test_decoding_loads_neither_onnx_runtime_nor_the_encoder(light, engine, tmp_path):
    (tmp_path / "a.tdn").write_bytes(light.encode(photo(), group=1))
    done = run_python(
        "import sys, tdnet; data = open(sys.argv[1], 'rb').read()\n"
        "codec = tdnet.Codec(sys.argv[2], backend='cpu'); codec.decode(data); codec.preview(data)\n"
        "print(*sys.modules)",
        tmp_path / "a.tdn",
        engine,
    )
    loaded = set(done.stdout.split())
    assert "tdnet.learned.native" in loaded
    assert not loaded & UNUSED


@pytest.mark.parametrize("quality", [0, 12, 30, 50])
def test_a_crop_that_is_shrunk_may_go_unsmoothed_but_stays_close(codec, quality):
    data = codec.encode(photo(200, 200), quality=quality)
    for side, may_differ in ((199, 0 < quality < 50), (201, False)):
        expected = codec.decode(data).resize((side, side), Image.Resampling.BILINEAR)
        (found,) = codec.decode_batch([data], size=(side, side))
        assert (levels_apart(found, expected) > 1) == may_differ
        assert np.mean(np.square(found - np.asarray(expected, float))) < 255**2 / 1e4  # 40 dB
