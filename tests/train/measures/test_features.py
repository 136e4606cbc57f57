from pathlib import Path
from unittest import mock

import pytest
import safetensors.torch
import torch
import torch.nn.functional as F

from tdnet.errors import TDNetError, TDNetWarning
from tdnet_train.measures.texture import VGG, TextureMeasure
from tests.untrained import write_untrained_vgg

CPU = torch.device("cpu")


def test_other_grain_of_the_same_kind_is_nearer_than_none(tmp_path):
    measure = TextureMeasure.load(write_untrained_vgg(tmp_path), CPU)
    grain, other = 0.5 + 0.05 * torch.randn(
        2, 1, 3, 64, 64, generator=torch.Generator().manual_seed(0)
    )
    smoothed = F.avg_pool2d(grain, 5, 1, padding=2, count_include_pad=False)
    assert F.mse_loss(smoothed, grain) < F.mse_loss(other, grain)
    assert 0 < measure(other, grain).statistics < measure(smoothed, grain).statistics / 4
    assert measure(grain, grain) == (0, 0)


def test_the_weights_are_fetched_once_with_a_notice(tmp_path, monkeypatch):
    monkeypatch.setenv("TDNET_CACHE", str(tmp_path / "cache"))
    published = safetensors.torch.load_file(whole := write_untrained_vgg(tmp_path))
    safetensors.torch.save_file(published | {"head.weight": torch.ones(9)}, whole)
    with mock.patch("huggingface_hub.hf_hub_download", return_value=str(whole)) as download:
        with pytest.warns(TDNetWarning, match="fetching VGG-16's weights once"):
            TextureMeasure.load(None, CPU)
        TextureMeasure.load(None, CPU)
    assert download.call_count == 1
    assert safetensors.torch.load_file(VGG.kept).keys() == published.keys()


def test_a_failed_fetch_names_the_option_and_leaves_no_run(cli, pictures, tmp_path, monkeypatch):
    monkeypatch.setenv("TDNET_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("TDNET_VGG")
    with (
        mock.patch("huggingface_hub.hf_hub_download", side_effect=OSError("no route")),
        pytest.warns(TDNetWarning),
    ):
        assert cli("tdnet-train", pictures).refused(
            "no route; name a file that holds them with --vgg"
        )
    assert not Path("run").exists()


def test_a_named_file_may_be_torchvisions_and_must_hold_vgg(tmp_path):
    weights = safetensors.torch.load_file(write_untrained_vgg(tmp_path))
    torch.save(weights, tmp_path / "vgg16.pth")
    loaded = TextureMeasure.load(tmp_path / "vgg16.pth", CPU).features[0].weight
    assert torch.equal(loaded, weights["features.0.weight"].to(loaded.dtype))
    (tmp_path / "notes.pth").write_text("no weights")
    with pytest.raises(TDNetError, match="does not hold VGG-16's weights"):
        TextureMeasure.load(tmp_path / "notes.pth", CPU)
