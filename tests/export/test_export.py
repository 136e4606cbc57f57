import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import onnx
import pytest
import torch

import tdnet
from tdnet.metrics.psnr import psnr
from tdnet.model.folder import SYNTHESIS, TABLES, Model
from tdnet_export.verify import check_graphs
from tdnet_train.checkpoint import load_checkpoint
from tdnet_train.data.generated import generated_picture
from tdnet_train.data.pictures import to_tensor
from tests.conftest import call
from tests.support import (
    CHANNELS,
    CHECKPOINT,
    COMPACT_CHECKPOINT,
    COMPACT_MODEL,
    DEFAULT_MODEL,
    ROOT,
    levels_apart,
    photo,
)

GRAPHS = ("encoder", "decoder", "preview")


@pytest.fixture(scope="module")
def shipped():
    return load_checkpoint(CHECKPOINT)


@pytest.fixture(scope="module", params=["light", "compact"])
def halved(request, half_engine, tmp_path_factory):
    """A shipped model's folder, and the same model in half precision."""
    if request.param == "light":
        return DEFAULT_MODEL, half_engine
    folder = tmp_path_factory.mktemp("half")
    options = ("--precision", "fp16", "--no-tensorrt", "--quiet")
    assert call("tdnet-export", "--ckpt", COMPACT_CHECKPOINT, "-o", folder, *options) == 0
    return COMPACT_MODEL, folder


def test_the_packaged_model_is_the_checkpoints(shipped, half_engine):
    codec, content = shipped
    packaged, exported = Model(DEFAULT_MODEL), Model(half_engine)
    assert "optimiser" not in content
    assert packaged.manifest.model_id == exported.manifest.model_id  # whatever the precision
    assert packaged.manifest.groups == codec.settings.groups
    assert packaged.manifest.quality_steps == codec.network.quality_steps
    for archive in (TABLES, SYNTHESIS):
        with np.load(DEFAULT_MODEL / archive) as ours, np.load(half_engine / archive) as theirs:
            # Another processor may round the filters' products otherwise.
            assert all(np.allclose(ours[name], theirs[name], 0, 1e-5) for name in theirs)
    check_graphs(codec.network, {name: packaged.graph(name) for name in GRAPHS}, "fp32")


def test_the_packaged_psnr_model_is_the_compact_checkpoints():
    packaged, network = Model(COMPACT_MODEL), load_checkpoint(COMPACT_CHECKPOINT)[0].network
    check_graphs(network, {name: packaged.graph(name) for name in GRAPHS}, "fp32")


def test_the_check_against_pytorch_can_fail():
    network = load_checkpoint(CHECKPOINT)[0].network
    network.filter.gates.mix.weight.data *= -1
    with pytest.raises(tdnet.TDNetError, match="decoder does not match PyTorch"):
        check_graphs(network, {"decoder": Model(DEFAULT_MODEL).graph("decoder")}, "fp32")


@torch.no_grad()
def test_a_mean_halfway_between_two_symbols_does_not_fail_the_check(shipped):
    network, size = shipped[0].network, (128, 64)
    pixels = torch.from_numpy(
        generated_picture(128, np.random.default_rng(128))[None, :, :64].copy()
    )

    def means(step):
        return network.encode_pixels(pixels, torch.full((1, 1, 1, 1), step))[..., :3].round()

    # Between these two steps a mean crosses a threshold, and the graph takes one side for both.
    for first in np.linspace(0.05, 0.06, 3):
        low, high, at_low = first, 1.01 * first, means(first)
        for _ in range(17):
            middle = (low + high) / 2
            low, high = (middle, high) if torch.equal(means(middle), at_low) else (low, middle)
        with mock.patch("tdnet_export.verify._CASES", [(size, low), (size, high)]):
            check_graphs(network, {"encoder": Model(DEFAULT_MODEL).graph("encoder")}, "fp32")


@pytest.mark.parametrize("name", GRAPHS)
def test_graphs_are_standard_dynamic_and_name_no_source_file(name):
    content = Model(DEFAULT_MODEL).graph(name)
    graph = onnx.load_from_string(content)
    assert [(entry.domain, entry.version) for entry in graph.opset_import] == [("", 18)]
    assert all(side.dim_param for side in graph.graph.input[0].type.tensor_type.shape.dim[:3])
    batch, *_, channels = graph.graph.output[0].type.tensor_type.shape.dim
    assert (batch.dim_param, channels.dim_value) == ("batch", CHANNELS if name == "encoder" else 3)
    assert b"tdnet_train/" not in content
    assert str(ROOT).encode() not in content


def test_export_builds_real_tensorrt_engines(cli, trained):
    pytest.importorskip("tensorrt_rtx")
    done = cli("tdnet-export", "--ckpt", trained("paper", "aligned") / "best.pt")
    assert (done.code, "engines are ready" in done.err) == (0, True)
    assert sorted(path.name[:7] for path in Path("engine/tensorrt").glob("*.engine")) == [
        "decoder",
        "encoder",
    ]


def test_without_tensorrt_it_says_so_and_another_model_needs_force(cli, trained):
    shutil.copytree(DEFAULT_MODEL, "engine")
    arguments = ("tdnet-export", "--ckpt", trained("paper", "paper") / "best.pt")
    assert cli(*arguments).refused("holds another model")
    assert Model("engine").manifest == Model(DEFAULT_MODEL).manifest
    with mock.patch.dict(sys.modules, tensorrt=None, tensorrt_rtx=None):
        done = cli(*arguments, "--force")
    assert (done.code, "no TensorRT engines were built" in done.err) == (0, True)
    with tdnet.Codec("engine", backend="cpu") as codec:
        assert codec.decode(codec.encode(photo())).size == (96, 64)


def test_a_checkpoint_that_holds_code_is_not_run(cli):
    class Payload:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    torch.save({"format": "tdnet-checkpoint", "model": Payload()}, "bad.pt")
    assert cli("tdnet-export", "--ckpt", "bad.pt").refused("not a TDNet checkpoint")
    assert not Path("ran").exists()


def saturated_pictures():
    y, x = np.mgrid[:64, :64]
    patterns = [(x // size + y // size) % 2 for size in (1, 2, 4, 8, 32)] + [x % 2, x * 0]
    pictures = [np.dstack([p, q, p]) for p in patterns for q in (p, 1 - p)]
    return [
        (255 * p).astype(np.uint8)
        for p in (*pictures, np.random.default_rng(0).integers(2, size=(64, 64, 3)))
    ]


def test_no_half_precision_tensor_comes_near_overflow(halved):
    import onnxruntime

    _, half_engine = halved
    step, sessions = np.array([Model(half_engine).manifest.quality_steps[-1][1]], np.float32), []
    for name in ("encoder", "decoder"):
        graph = onnx.load(half_engine / f"{name}.onnx")
        halves = [
            v
            for v in graph.graph.value_info
            if v.type.tensor_type.elem_type == onnx.TensorProto.FLOAT16
        ]
        assert len(halves) > 5
        graph.graph.output.extend(halves)
        sessions.append(
            onnxruntime.InferenceSession(
                graph.SerializeToString(), providers=["CPUExecutionProvider"]
            )
        )
    for picture in saturated_pictures():
        latent, *inner = sessions[0].run(None, {"image": picture[None], "step": step})
        inner += sessions[1].run(None, {"latent": latent.round(), "step": step})[1:]
        assert all(np.abs(tensor).max() < 65504 / 20 for tensor in inner)


@pytest.mark.parametrize("quality", [5, 50, 100])
def test_half_precision_costs_under_a_twentieth_of_a_db(halved, quality):
    picture = photo(256, 256)
    with tdnet.Codec(halved[0], 1, "cpu") as codec, tdnet.Codec(halved[1], 1, "cpu") as half:
        files = [each.encode(picture, quality=quality) for each in (codec, half)]
        full, reduced = np.asarray(codec.decode(files[0])), np.asarray(half.decode(files[1]))
        assert levels_apart(half.decode(files[0]), full) <= 2
    assert psnr(picture, full) - psnr(picture, reduced) < 0.05
    assert len(files[1]) == pytest.approx(len(files[0]), rel=0.005)


@pytest.mark.parametrize("path", [CHECKPOINT, COMPACT_CHECKPOINT], ids=lambda path: path.name)
def test_true_half_arithmetic_costs_as_little(path):
    """ONNX Runtime's CPU provider may skip roundings between layers; PyTorch does them all."""
    picture, step = to_tensor([photo(128, 128)]), torch.full((1, 1, 1, 1), 0.02)
    full, half = (load_checkpoint(path)[0].network for _ in range(2))
    for part in half.reducible_parts():
        part.half()
    with torch.no_grad():
        errors = [
            (n.decode(n.encode(picture, step).round(), step)[1] - picture).square().mean()
            for n in (full, half)
        ]
    assert 10 * torch.log10(errors[1] / errors[0]) < 0.05
