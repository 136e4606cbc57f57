import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tdnet_train.measures.structure import perceived_errors
from tdnet_train.networks.edge_smoother import EdgeSmoother


def slanting_edge(degrees):
    """(1, 3, 64, 64), from -1 to 1."""
    y, x = np.mgrid[-32:32, -32:32]
    across = x * np.cos(np.radians(degrees)) + y * np.sin(np.radians(degrees))
    return torch.tensor(np.tanh(across / 2), dtype=torch.float32).expand(1, 3, -1, -1)


def smoothed(planes, step):
    torch.manual_seed(0)
    cells = F.pixel_unshuffle(planes, 4).permute(0, 2, 3, 1)
    moves = EdgeSmoother()(cells, torch.full((1, 1, 1, 1), step)).detach()
    return planes + F.pixel_shuffle(moves.permute(0, 3, 1, 2), 4)


@pytest.mark.parametrize("degrees", [0, 17, 45, 90, 112, 170])
def test_noise_on_an_edge_of_any_slant_falls_and_the_edge_stays(degrees):
    edge = slanting_edge(degrees)
    noise = 0.05 * torch.randn(edge.shape, generator=torch.Generator().manual_seed(1))
    on_the_edge = F.pad(edge[..., 8:-8, 8:-8].abs() < 0.8, (8, 8, 8, 8))
    left = (smoothed(edge + noise, 0.4) - edge)[on_the_edge]
    assert left.square().mean() < 0.6 * noise[on_the_edge].square().mean()


def test_flat_colour_and_fine_steps_are_left_alone():
    flat, noise = torch.full((1, 3, 16, 24), 0.7), torch.randn(1, 3, 16, 24)
    assert torch.equal(smoothed(flat, 0.5), flat)
    assert torch.equal(smoothed(noise, 0.15), noise)


def test_a_ragged_edge_costs_more_than_a_straight_one_that_is_as_far_off():
    def picture(shift):
        y, x = torch.meshgrid(*[torch.arange(-32.0, 32)] * 2, indexing="ij")
        return 0.5 + 0.3 * torch.tanh((0.8 * x + 0.6 * y + shift(y)) / 2).expand(1, 3, -1, -1)

    original = picture(lambda y: 0)
    straight, ragged = (
        perceived_errors(picture(shift), original).raggedness
        for shift in (lambda y: 0.5, lambda y: 0.7 * torch.sin(y / 2))
    )
    assert ragged > 10 * straight
