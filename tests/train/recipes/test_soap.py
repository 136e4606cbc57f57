import copy

import pytest
import torch
from pytorch_optimizer import SOAP
from torch.testing import assert_close

from tdnet_train.recipes.soap import Soap

# No side is longer than the others together, so that every covariance has distinct axes.
SHAPES = [(5, 5), (5, 5), (4, 3, 2, 2), (6,), (4, 3, 1, 2), (4, 3, 2, 2)]


def theirs_of(weights, rotates):
    if rotates:
        return SOAP(weights, 0.01, (0.95, 0.98), weight_decay=0, precondition_frequency=25)
    return torch.optim.Adam(weights, 0.01, (0.95, 0.98))


def run(optimiser, weights, steps):
    for step in steps:
        random = torch.Generator().manual_seed(step)
        for weight in weights:
            weight.grad = torch.randn(weight.shape, generator=random) + weight.detach()
        if isinstance(optimiser, Soap):
            optimiser.prepare([0.01])
        optimiser.step()
        if isinstance(optimiser, Soap):
            optimiser.settle()


@pytest.mark.parametrize("rotates", [True, False], ids=["soap", "adam"])
@pytest.mark.parametrize("stop", [0, 10])
def test_it_takes_the_steps_of_the_libraries_and_goes_on_from_their_state(rotates, stop):
    expected = [torch.ones(shape, requires_grad=True) for shape in SHAPES]
    theirs = theirs_of(expected, rotates)
    run(theirs, expected, range(stop))
    weights = copy.deepcopy(expected)
    ours = Soap([weights], (0.95, 0.98), rotates)
    if stop:
        ours.load_state_dict(theirs.state_dict())
    run(theirs, expected, range(stop, 60))
    run(ours, weights, range(stop, 60))
    assert all((weight - 1).abs().mean() > 0.05 for weight in weights)
    assert_close(weights, expected, rtol=0, atol=1e-3)
