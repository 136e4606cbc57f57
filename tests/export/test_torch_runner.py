import json
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from PIL import Image

import tdnet
from tdnet.learned.choice import with_checkpoint
from tdnet_export import torch_runner
from tdnet_export.graphs import Graph
from tdnet_train.checkpoint import load_checkpoint, save_checkpoint
from tests.support import (
    CHECKPOINT,
    COMPACT_CHECKPOINT,
    COMPACT_MODEL,
    DEFAULT_MODEL,
    levels_apart,
    photo,
)

PAPER_CHECKPOINT = CHECKPOINT.with_name("paper.pt")
PLACE_OF = torch_runner.place_of  # which the stand-in replaces
ON_TORCH = ("--backend", "torch", "--ckpt")


@pytest.fixture
def picture(cli):
    Image.fromarray(photo()).save("a.png")
    return "a.png"


@pytest.mark.parametrize(
    ("engine", "checkpoint"),
    [(DEFAULT_MODEL, CHECKPOINT), (COMPACT_MODEL, COMPACT_CHECKPOINT)],
    ids=["default", "compact"],
)
def test_tdnet_run_names_torch_and_agrees_with_the_cpu(gpu, cli, picture, engine, checkpoint):
    run = ("tdnet-run", engine, picture, "--group", 3, "--json")
    done = cli(*run, *ON_TORCH, checkpoint)
    assert done.code == 0, done.err
    on_torch, on_cpu = json.loads(done.out), json.loads(cli(*run, "--backend=cpu", "-o=cpu").out)
    assert on_torch["backend"] == on_torch["networks"] == "torch"
    assert {"encoder", "tucker", "quantizer"} <= on_torch["milliseconds"]["encode"].keys()
    assert on_torch["bytes"] == pytest.approx(on_cpu["bytes"], rel=0.03)
    assert on_torch["psnr"] == pytest.approx(on_cpu["psnr"], abs=0.2)
    with tdnet.Codec(engine, backend="cpu") as cpu:
        assert (
            levels_apart(cpu.decode(Path("a.tdn").read_bytes()), Image.open("a.decoded.png")) <= 1
        )


@pytest.mark.parametrize("checkpoint", [CHECKPOINT, COMPACT_CHECKPOINT, PAPER_CHECKPOINT])
def test_no_tensor_of_a_network_stays_on_the_host(checkpoint):
    """The meta device, like a card, refuses to mix with the CPU."""
    network = load_checkpoint(checkpoint)[0].network
    pixels = torch.empty(2, 64, 96, 3, dtype=torch.uint8, device="meta")
    step = torch.empty(1, device="meta")
    with mock.patch.object(torch, "autocast"):  # which knows no meta device
        torch_runner.deployed(network, "fp32", "meta")
        with OneDevice():
            restored = Graph(network, "decoder")(Graph(network, "encoder")(pixels, step), step)
    assert (restored.shape, restored.dtype) == (pixels.shape, pixels.dtype)


class OneDevice(torch.overrides.TorchFunctionMode):
    """Convolutions and products do not check that on the meta device."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        tensors = [each for each in arguments if isinstance(each, torch.Tensor) and each.ndim]
        assert len({tensor.device for tensor in tensors}) <= 1, function
        return function(*arguments, **(options or {}))


def test_a_checkpoint_of_another_model_is_refused(driver, cli, picture, tmp_path):
    codec, _ = load_checkpoint(CHECKPOINT)
    with torch.no_grad():  # only the encoder, so its model id is still the folder's
        for weight in codec.network.shaper.parameters():
            weight *= 1.02
    save_checkpoint(tmp_path / "tuned.pt", codec)
    for checkpoint in ("tuned.pt", COMPACT_CHECKPOINT):
        done = cli("tdnet-run", DEFAULT_MODEL, picture, *ON_TORCH, checkpoint)
        assert done.refused("does not have the networks of")
    assert not (tmp_path / "a.tdn").exists()


@pytest.mark.parametrize(
    "command", [("tdnet-run", DEFAULT_MODEL, "a.png"), ("tdnet-bench", "rd", ".")]
)
def test_the_backend_and_its_checkpoint_come_together(cli, picture, command):
    assert cli(*command, "--backend", "torch").refused("give the model's with --ckpt")
    assert cli(*command, "--ckpt", CHECKPOINT).refused("only --backend torch")


def test_a_torch_that_cannot_use_the_card_is_named(driver):
    backend = with_checkpoint("torch", CHECKPOINT)
    with (
        mock.patch.object(torch_runner, "place_of", PLACE_OF),
        mock.patch.object(torch.cuda, "is_available", return_value=False),
        pytest.raises(tdnet.TDNetError, match=r"PyTorch .* cannot use this GPU"),
    ):
        tdnet.Codec(backend=backend)
    with (
        mock.patch.dict(sys.modules, {"tdnet_export.torch_runner": None}),
        pytest.raises(tdnet.TDNetError, match="install the export extra"),
    ):
        tdnet.Codec(backend=backend)
