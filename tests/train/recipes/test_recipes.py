import io
from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from PIL import Image

from tdnet_train.checkpoint import load_checkpoint
from tdnet_train.data.pictures import to_tensor
from tdnet_train.entropy.bottleneck import joined
from tdnet_train.loop.calibration import fit_boundaries
from tdnet_train.loop.processes import Machine, Processes
from tdnet_train.loop.updater import Updater
from tdnet_train.measures.structure import added_detail, perceived_errors
from tdnet_train.recipes import RECIPES
from tdnet_train.recipes.distortion import distortion
from tdnet_train.recipes.schedule import Position, Schedule
from tdnet_train.settings import Budget, ModelSettings, RunSettings
from tdnet_train.trainable import Output, TrainableCodec
from tests.support import COMPACT_CHECKPOINT, photo
from tests.untrained import write_untrained_vgg


def test_the_papers_gradient_passes_straight_through_and_has_no_rate_term(monkeypatch):
    codec = TrainableCodec(ModelSettings("paper", "aligned", 0.1))
    latent = torch.randn(2, 32, 8, 8, requires_grad=True)
    monkeypatch.setattr(codec.network, "encode", lambda *_: latent)
    monkeypatch.setattr(codec.network, "decode", lambda received, _: (received, received))
    output = codec(
        torch.rand(2, 3, 64, 64),
        torch.ones(2),
        partial(RECIPES["paper"].send, truncation=codec.truncation(3)),
    )
    assert not torch.allclose(output.final, latent, atol=0.1)
    weights = torch.randn_like(latent)
    ((output.final * weights).sum() + output.bpp.sum()).backward()
    assert torch.equal(latent.grad, weights)


@pytest.mark.parametrize("revision", [1, 2])
def test_the_peaks_of_tiles_of_all_sizes_take_one_chunk_between_them(monkeypatch, revision):
    codec = TrainableCodec(ModelSettings("paper", "paper", 0.1, layer_revision=revision))
    latent = 2 + 0.1 * torch.randn(1, 32, 40, 40, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr(codec.network, "encode", lambda *_: latent)
    boundaries = fit_boundaries(codec, RECIPES["paper"], torch.zeros(1, 3, 320, 320), 10)[4]
    lower, upper = (boundary * codec.settings.groups[4].step for boundary in boundaries)
    smallest_peak = 2 * (32 * 10 * 10) ** 0.5
    assert lower < smallest_peak / 10 < upper < smallest_peak


def test_the_papers_loss_is_coarse_plus_four_tenths_of_final():
    pictures = torch.zeros(1, 3, 8, 8)
    output = Output(pictures + 0.2, pictures + 0.1, torch.ones(1), torch.zeros(1))
    loss = RECIPES["paper"].loss(None, output, pictures, torch.ones(1), "mse")
    assert loss.item() == pytest.approx(0.04 + 0.4 * 0.01)


@pytest.mark.parametrize("arch", RECIPES)
def test_training_lowers_the_loss(arch, tmp_path):
    torch.manual_seed(0)
    recipe, codec = RECIPES[arch], TrainableCodec(ModelSettings(arch, "aligned", 0.1))
    run = RunSettings(**recipe.defaults, training_groups=(1,), seed=0, held_out=0, validate_every=1)
    recipe = recipe.equipped(run.loss, write_untrained_vgg(tmp_path), torch.device("cpu"))
    updater = Updater(codec, recipe, run, Machine(Processes(torch.device("cpu"))))
    schedule = Schedule(recipe.timetable, Budget(iterations=50), (1,), 1, Position())
    pictures, steps = to_tensor([photo(32, 64), photo(96, 64)[64:]]), torch.tensor([0.1, 0.3])

    def loss():
        output = codec(pictures, steps, partial(recipe.send, truncation=None))
        return recipe.loss(codec, output, pictures, steps, run.loss).mean().item()

    before = loss()
    for _ in range(12):
        schedule.advance(updater.update(pictures, schedule).item(), seconds=0)
    assert loss() < 0.9 * before


def test_the_looks_loss_follows_ssimulacra_2():
    """The reference is other people's. It treats borders otherwise, so those have no error."""
    from ssimulacra2 import compute_ssimulacra2

    original = Image.fromarray(photo(384, 384))
    original.save(jpeg := io.BytesIO(), "JPEG", quality=15)
    decoded = original.copy()
    decoded.paste(Image.open(jpeg).crop((80, 80, 304, 304)), (80, 80))
    original.save(first := io.BytesIO(), "PNG")
    decoded.save(second := io.BytesIO(), "PNG")
    pair = to_tensor([np.asarray(decoded)]), to_tensor([np.asarray(original)])
    error = 0.9562383 * perceived_errors(*pair)[0].item()
    score = 100 - 10 * (2.3267656 * error - 0.020884521 * error**2) ** 0.62763365
    assert score == pytest.approx(compute_ssimulacra2(first, second), abs=1)


def test_the_papers_ms_ssim_is_pytorch_msssims():
    from pytorch_msssim import ms_ssim

    original = photo(168, 200)
    pair = to_tensor([original & 0xE0, original // 2]), to_tensor([original] * 2)
    expected = 1 - ms_ssim(*pair, data_range=1, size_average=False)
    assert_allclose(distortion(*pair, "ms-ssim"), expected, rtol=1e-3)


def test_speckle_is_charged_on_a_clean_surface_but_not_for_texture_that_is_lost_or_replaced():
    grain, other = 0.02 * torch.randn(2, 1, 3, 64, 64, generator=torch.Generator().manual_seed(0))
    flat = torch.full((1, 3, 64, 64), 0.5)
    added = added_detail(flat + grain, flat).speckle.item()
    assert added == pytest.approx(0.02**2, rel=0.3)
    assert added_detail(flat, flat + grain).speckle == 0
    assert added_detail(flat + other, flat + grain).speckle < added / 20


def test_a_faint_grid_is_charged_on_a_smooth_slope_but_not_among_texture():
    columns = torch.arange(64.0)
    slope = (0.4 + columns / 600).expand(1, 3, 64, 64)
    grid = torch.sin(columns * torch.pi / 4) / 255
    grain = 0.05 * torch.randn(1, 3, 64, 64, generator=torch.Generator().manual_seed(0))
    on_slope = added_detail(slope + grid, slope)
    assert on_slope.ripple > 10 * on_slope.invented
    assert added_detail(slope + grain + grid, slope + grain).ripple < on_slope.ripple / 100


def test_hatching_in_place_of_texture_is_charged_but_fainter_texture_is_not():
    grain = 0.02 * torch.randn(1, 1, 64, 64, generator=torch.Generator().manual_seed(0))
    hatching = 0.02 * (-1) ** (torch.arange(64) + torch.arange(64)[:, None])
    flat = torch.full((1, 3, 64, 64), 0.5)
    hatched = added_detail(flat + hatching, flat + grain)
    assert hatched.invented > 10 * hatched.speckle
    for share in (0, 0.4, 1):
        assert added_detail(flat + share * grain, flat + grain).invented < hatched.invented / 1000


@pytest.mark.parametrize("arch", RECIPES)
def test_mixed_precision_stays_near_full_precision(arch):
    if arch == "compact":
        codec = load_checkpoint(COMPACT_CHECKPOINT)[0]
    else:
        codec = TrainableCodec(ModelSettings(arch, "aligned", 0.1))
    pictures, steps = to_tensor([photo(64, 64)] * 2), torch.full((2,), 0.1)

    def send(latent):
        halves = zip(latent.chunk(2), (None, codec.truncation(1)), strict=True)
        return joined(*(RECIPES[arch].send(*half) for half in halves))

    with torch.autocast("cpu", torch.bfloat16):
        mixed = codec(pictures, steps, send)
    errors = [
        distortion(out.final, pictures, "mse") for out in (mixed, codec(pictures, steps, send))
    ]
    assert_allclose(errors[0].detach(), errors[1].detach(), rtol=0.1)
    (errors[0] + mixed.bpp).sum().backward()
    assert all(weight.grad.isfinite().all() for weight in codec.network.parameters())
