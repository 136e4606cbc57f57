from functools import partial

import pytest
import torch

from tdnet_kernels.tiles import Truncation
from tdnet_train.data.pictures import to_tensor
from tdnet_train.entropy.bottleneck import through_layer, through_paper_layer
from tdnet_train.entropy.rounding import round_to_levels
from tdnet_train.loop.processes import Machine, Processes
from tdnet_train.loop.updater import Updater
from tdnet_train.networks.linear_start import start_linear
from tdnet_train.recipes import recipe_for
from tdnet_train.recipes.schedule import Position, Schedule
from tdnet_train.settings import Budget, ModelSettings, RunSettings
from tdnet_train.trainable import TrainableCodec
from tests.support import photo


def test_the_gradient_changes_nothing_that_is_sent():
    latent = 3 * torch.randn(2, 32, 10, 12, generator=torch.Generator().manual_seed(0))
    truncation = Truncation((30, 30, 20), 3, 0, False, (2, 6))
    plain = through_layer(latent, truncation)
    sent = through_paper_layer(latent.requires_grad_(), truncation)
    assert torch.equal(sent.received, plain.received)
    assert torch.equal(sent.rounding.symbols, plain.rounding.symbols)
    sent.received.square().sum().backward()
    assert latent.grad.any()


@pytest.mark.parametrize(("start", "end"), [(0.05, 0.95), (1.1, 3.9), (-3.9, -1.1)])
def test_between_uneven_levels_the_gradient_adds_up_to_the_true_change(start, end):
    """A value that passes from one level to the next changes its symbol by one."""
    levels, signed = torch.tensor([[0.0, 1, 4, 9]]), torch.tensor([-9.0, -4, -1, 0, 1, 4, 9])
    core = torch.linspace(start, end, 2000)[None].requires_grad_()
    nearest = (core[..., None] - signed).abs().argmin(-1)
    rounding, nudge = round_to_levels(core, nearest - 3, levels)
    errors = (signed[nearest] + nudge - 0.3).square() + rounding.curvature
    for change, first, last in (
        (rounding.nudge, nearest[0, 0], nearest[0, -1]),
        (errors, *(signed[nearest[0, [0, -1]]] - 0.3).square()),
    ):
        (slopes,) = torch.autograd.grad(change.sum(), core, retain_graph=True)
        assert slopes.mean() * (end - start) == pytest.approx(float(last - first), rel=0.02)


def test_training_through_the_layer_lowers_the_loss():
    torch.manual_seed(0)
    recipe = recipe_for("paper", "mse+rate")
    codec = TrainableCodec(ModelSettings("paper", "paper", 0.125, centred=True))
    start_linear(codec.network)
    codec.set_boundaries([(2, 6, 14, 30)[: group.chunks - 1] for group in codec.settings.groups])
    options = {"training_groups": (1,), "seed": 0, "held_out": 0, "validate_every": 1}
    run = RunSettings(**recipe.defaults, loss="mse+rate", **options)
    updater = Updater(codec, recipe, run, Machine(Processes(torch.device("cpu"))))
    schedule = Schedule(recipe.timetable, Budget(iterations=50), (1,), 1, Position())
    pictures, steps = to_tensor([photo(64, 64)]), torch.tensor([codec.settings.groups[0].step])

    def loss():
        output = codec(pictures, steps, partial(recipe.send, truncation=codec.truncation(1)))
        return recipe.loss(codec, output, pictures, steps, run.loss).item()

    before = loss()
    for _ in range(20):
        schedule.advance(updater.update(pictures, schedule), seconds=0)
    assert loss() < 0.9 * before
