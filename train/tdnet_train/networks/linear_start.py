"""`--init linear`: the paper's network starts as an orthonormal transform of 8 x 8 blocks.

From random weights, a CPU spends most of a run on finding such a transform. Here each halving of
the encoder keeps the principal components of 2 x 2 positions in its first channels, and the decoder
undoes them. All other channels keep their random weights, and are not yet heard at the output.
"""

from typing import Any

import torch
from torch import Tensor

from tdnet.errors import TDNetError
from tdnet_train.networks.base import Network
from tdnet_train.networks.paper import LATENT_CHANNELS, PaperNetwork

# A model of photographs: how alike neighbouring pixels are, and how alike a pixel's colours.
_NEIGHBOUR_CORRELATION = 0.95
_COLOUR_AXES = ((1, 1, 1), (1, 0, -1), (1, -2, 1))
_COLOUR_VARIANCES = (1, 0.08, 0.02)
# With these, the three halvings keep as much of a photograph as its own principal components do.
_MOST_FIRST_COMPONENTS, _MOST_SECOND_COMPONENTS = 8, 24
_LEAST_HIDDEN_CHANNELS = 8


@torch.no_grad()
def start_linear(network: Network) -> None:
    if not isinstance(network, PaperNetwork):
        raise TDNetError("--init linear is for the paper's network; give --arch paper too.")
    encoder: Any = network.encoder
    decoder: Any = network.deconvolution
    reconstruction: Any = network.reconstruction
    hidden = encoder[0][0].out_channels
    if hidden < _LEAST_HIDDEN_CHANNELS:
        raise TDNetError("--init linear needs a wider network; give --width 0.125 or more.")
    early = min(3 * hidden // 4, _MOST_FIRST_COMPONENTS), min(hidden, _MOST_SECOND_COMPONENTS)
    first, second, third = bases = _principal_bases((*early, LATENT_CHANNELS))

    for (conv, prelu), basis in zip(encoder[0:6:2], bases, strict=True):
        count = len(basis)
        conv.weight[:count] = 0
        conv.weight[:count, : basis.shape[1] // 4, 1:, 1:] = basis.view(count, -1, 2, 2)
        prelu.weight[:count] = 1
    _set_linear(encoder[6][0], None, 0, torch.eye(LATENT_CHANNELS), 0)

    conv, prelu = decoder[0]
    _set_linear(conv, prelu, 0, third.T, 0)
    source = _set_linear_blocks(decoder[3].blocks, second.T, 0)
    source = _set_linear_blocks(decoder[5].blocks, first.T, source)
    _set_linear(decoder[7], None, 0, torch.eye(3), source)
    reconstruction[-1].weight.zero_()


def _principal_bases(counts: tuple[int, ...]) -> list[Tensor]:
    """For each halving, (components, 4 x the components before), ordered as a pixel shuffle's."""
    axes = torch.nn.functional.normalize(torch.tensor(_COLOUR_AXES, dtype=torch.float64))
    colours = axes.T @ torch.tensor(_COLOUR_VARIANCES, dtype=torch.float64).diag() @ axes
    filters = torch.eye(3, dtype=torch.float64).view(3, 3, 1, 1)  # (component, colour, y, x)
    corners = torch.eye(4, dtype=torch.float64).view(4, 1, 2, 2)
    bases = []
    for count in counts:
        placed = torch.stack([torch.kron(c, f.contiguous()) for f in filters for c in corners])
        places = torch.arange(placed.shape[-1], dtype=torch.float64)
        pixels = torch.cartesian_prod(places, places)
        covariance = torch.kron(colours, _NEIGHBOUR_CORRELATION ** torch.cdist(pixels, pixels))
        rows = placed.flatten(1)
        basis = torch.linalg.eigh(rows @ covariance @ rows.T)[1].flip(1).T[:count]
        filters = (basis @ rows).view(count, *placed.shape[1:])
        bases.append(basis.float().contiguous())
    return bases


def _set_linear(conv: Any, prelu: Any, start: int, matrix: Tensor, source: int) -> None:
    """The output channels from `start` become `matrix` times the input channels from `source`."""
    outputs = slice(start, start + len(matrix))
    conv.weight[outputs] = 0
    conv.weight[outputs, source : source + matrix.shape[1], 1, 1] = matrix
    if prelu is not None:
        prelu.weight[outputs] = 1


def _set_linear_blocks(blocks: Any, matrix: Tensor, source: int) -> int:
    """The same across concatenated blocks. Returns where the next pixel shuffle puts the result."""
    inputs = int(blocks[0][0].in_channels)
    start = skipped = -inputs % 4  # a shuffle takes channels in fours
    for conv, prelu in blocks:
        room = conv.out_channels - start
        _set_linear(conv, prelu, start, matrix[:room], source)
        matrix, start = matrix[room:], 0
    return (inputs + skipped) // 4
