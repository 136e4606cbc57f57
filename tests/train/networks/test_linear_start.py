import numpy as np
import pytest
import torch
from scipy.fft import dctn, idctn

from tdnet_train.data.pictures import to_tensor
from tdnet_train.networks import build_network
from tdnet_train.networks.linear_start import start_linear
from tests.support import photo

STEP = torch.ones(1, 1, 1, 1)


def started(width):
    network = build_network("paper", "paper", width, centred=True)
    start_linear(network)
    return network.requires_grad_(False)


@pytest.mark.parametrize("width", [0.125, 0.1875, 0.25, 0.5])
def test_the_decoder_starts_orthonormal_and_the_encoder_as_its_inverse(width):
    network = started(width)
    latent = torch.randn(1, 32, 3, 4, generator=torch.Generator().manual_seed(0)) / 2
    coarse, final = network.decode(latent, STEP)
    assert torch.equal(coarse, final)
    assert (final - 0.5).norm().item() == pytest.approx(latent.norm().item(), rel=1e-4)
    assert torch.allclose(network.encode(final, STEP), latent, atol=0.005)


def test_it_keeps_more_of_a_photograph_than_as_many_cosines_of_each_colour():
    pictures, network = to_tensor([photo(128, 128)]), started(0.25)
    _, decoded = network.decode(network.encode(pictures, STEP), STEP)
    blocks = pictures.numpy().reshape(3, 16, 8, 16, 8).swapaxes(2, 3)
    lowest_ten = np.add.outer(range(8), range(8)) < 4
    kept = idctn(dctn(blocks, axes=(3, 4)) * lowest_ten, axes=(3, 4))
    assert (decoded - pictures).square().mean() < np.square(kept - blocks).mean()
