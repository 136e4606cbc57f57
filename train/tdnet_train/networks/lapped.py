"""Lapped transforms: blocks whose filters reach half a block into each neighbour.

A bank of filters is (coefficients, 3, 2 block, 2 block). Each is even or odd about its middle row
and column, so that a picture which is mirrored at its borders comes back exactly.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn
from torch.nn.utils import parametrize

from tdnet.bitstream.tiling import STRIDE
from tdnet_kernels.tiles import MEAN_BLOCK
from tdnet_train.constants import constant
from tdnet_train.networks.base import spread_cells, to_interleaved, to_planar

Frequency = tuple[int, int, int]  # colour, row, column

PLANES = 3
CHANNELS = PLANES * STRIDE**2
MEAN_CHANNELS = PLANES * MEAN_BLOCK**2
# Between neighbouring samples in photographs, by the side of the block that takes them.
_CORRELATIONS = {STRIDE: 0.95, MEAN_BLOCK: 0.9}
# Typical of photographs. They fix the order of the channels, on which checkpoints depend.
_COLOUR_ENERGIES = (1, 0.03, 0.015)
_FREQUENCY_ENERGIES = (5.624, 0.3906, 0.125, 0.06685, 0.04371, 0.03413, 0.03463, 0.03155)


def opponent_colours() -> Tensor:
    """Orthonormal rows in RGB: brightness, red against blue, green against magenta."""
    return F.normalize(torch.tensor([[1.0, 1.0, 1.0], [1.0, 0.0, -1.0], [1.0, -2.0, 1.0]]), dim=1)


def frequencies(block: int) -> list[Frequency]:
    return [
        (p, row, column) for p in range(PLANES) for row in range(block) for column in range(block)
    ]


def frequencies_by_energy() -> list[Frequency]:
    """Those of an 8 x 8 block, in falling order of energy, means first."""

    def energy(key: Frequency) -> tuple[bool, float]:
        colour, row, column = key
        spatial = _FREQUENCY_ENERGIES[row] * _FREQUENCY_ENERGIES[column]
        spatial /= (1 + row**2 + column**2) ** 0.5
        return row == column == 0, spatial * _COLOUR_ENERGIES[colour]

    return sorted(frequencies(STRIDE), key=energy, reverse=True)


def varying_means() -> Tensor:
    """(48, 1, 1): 0 for a block's own mean in each plane, which is large, and 1 for the rest."""
    return (torch.arange(MEAN_CHANNELS).view(-1, 1, 1) % MEAN_BLOCK**2 > 0).float()


def dct_matrix(block: int) -> Tensor:
    index = torch.arange(block, dtype=torch.float64)
    return F.normalize(torch.cos(math.pi / block * index[:, None] * (index + 0.5)), dim=1)


def _diagonal(upper: Tensor, lower: Tensor) -> Tensor:
    size = len(upper)
    return F.pad(upper, (0, size, 0, size)) + F.pad(lower, (size, 0, size, 0))


def _vectors(border: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    block = len(border)
    analysis, synthesis = (
        dct_matrix(block) @ _diagonal(matrix, matrix)[block // 2 : block // 2 + block]
        for matrix in (border, border.inverse().T)
    )
    norms = synthesis.square().sum(1, keepdim=True).sqrt()
    analysis = analysis * norms
    taps = torch.arange(2 * block, dtype=torch.float64)
    covariance = _CORRELATIONS[block] ** (taps[:, None] - taps).abs()
    return analysis, synthesis / norms, (analysis @ covariance * analysis).sum(1)


@cache
def border_filter(block: int) -> Tensor:
    """The (block, block) filter across block borders that comes before a DCT.

    Its free matrix is tuned for the coding gain of an AR(1) source (Tran, Liang and Tu's
    time-domain lapped transform).
    """
    eye = torch.eye(block // 2, dtype=torch.float64)
    butterfly = torch.cat([torch.cat([eye, eye.flip(0)], 1), torch.cat([eye.flip(0), -eye], 1)])
    free = eye.clone().requires_grad_()

    def border() -> Tensor:
        return butterfly @ _diagonal(eye, free) @ butterfly / 2

    def log_variance() -> Tensor:
        loss = _vectors(border())[2].log().mean()
        free.grad = torch.autograd.grad(loss, free)[0].contiguous()
        return loss

    search = torch.optim.LBFGS([free], max_iter=100, line_search_fn="strong_wolfe")
    search.step(log_variance)  # type: ignore[no-untyped-call]
    return border().detach()


def lapped_basis(block: int) -> tuple[Tensor, Tensor, Tensor]:
    """Analysis and unit synthesis vectors, (block, 2 block), and each coefficient's variance."""
    analysis, synthesis, variances = (part.float() for part in _vectors(border_filter(block)))
    return analysis, synthesis, variances


def mirror_signs(kept: Sequence[Frequency]) -> Tensor:
    """(2, coefficients): 1 where a filter is even and -1 where it is odd, in rows and columns."""
    return 1.0 - 2 * (torch.tensor(kept).T[1:] % 2)


_MEAN_SIGNS = tuple(map(tuple, mirror_signs(frequencies(MEAN_BLOCK)).tolist()))


def _mirrored_ends(array: Tensor, axis: int, count: int) -> tuple[Tensor, Tensor]:
    """What lies before the start and after the end, in a mirror.

    Unlike a slice, a list of indices has a size that export knows without algebra. But a GPU would
    have to be sent it each time.
    """
    if not torch.onnx.is_in_onnx_export():
        return array.narrow(axis, 0, count).flip(axis), array.narrow(axis, -count, count).flip(axis)
    before: tuple[Any, ...] = (slice(None),) * axis
    first, last = list(range(count)), list(range(-count, 0))
    return array[(*before, first[::-1])], array[(*before, last[::-1])]


def strips_across(samples: Tensor, block: int) -> Tensor:
    """(B, strips, block, width x plane): the rows, mirrored for half a block beyond each border.

    `samples` has channels last, where regrouping moves whole runs.
    """
    batch, height, _, _ = samples.shape
    for axis in (1, 2):
        first, last = _mirrored_ends(samples, axis, block // 2)
        samples = torch.cat([first, samples, last], axis)
    return samples.reshape(batch, height // block + 1, block, -1)


def blocks_of(strips: Tensor, block: int) -> Tensor:
    """(B, strips, columns, y x plane): the strips, cut after every `block` pixels."""
    batch, rows, run = strips.shape[0], strips.shape[1], block * PLANES
    height = int(strips.shape[2])
    runs = strips.reshape(batch * rows, height, -1, run).transpose(1, 2)
    return runs.reshape(batch, rows, -1, height * run)


def analyse(planes: Tensor, filters: Tensor, block: int) -> Tensor:
    """Planes to coefficients, both with channels first."""
    blocks = blocks_of(strips_across(to_interleaved(planes), block), block)
    weights = rearrange(filters, "k plane (i y) (j x) -> k (y x plane) i j", i=2, j=2)
    with torch.autocast(planes.device.type, enabled=False):
        return F.conv2d(to_planar(blocks), weights)


def synthesise(
    coefficients: Tensor,
    filters: Tensor,
    signs: Tensor,
    block: int,
    cell: int = 1,
    order: str = "y x plane",
) -> Tensor:
    """Cells of 3 x `cell` x `cell` samples, with half a block of mirrored border all round.

    Both arrays have channels last, where regrouping moves whole runs. `order` is that of a cell.
    """
    for axis, mirror in zip((1, 2), signs, strict=True):
        first, last = _mirrored_ends(coefficients, axis, 1)
        coefficients = torch.cat([first * mirror, coefficients, last * mirror], axis)
    # Each output block lies across four coefficient blocks, and takes a quarter of each.
    factor = block // cell
    quarters = filters.reshape(-1, PLANES, 2, factor, cell, 2, factor, cell).flip(2, 5)
    weights = rearrange(quarters, f"k plane i row y j column x -> (row column {order}) k i j")
    with torch.autocast(coefficients.device.type, enabled=False):
        blocks = F.conv2d(to_planar(coefficients), weights)
    _, height, width, _ = coefficients.shape
    return spread_cells(to_interleaved(blocks), factor, height - 1, width - 1)


def synthesise_means(blocks: Tensor, filters: Tensor) -> Tensor:
    """The mean planes from their blocks' coefficients, with channels first and no border."""
    signs = constant(blocks, _MEAN_SIGNS)
    half = MEAN_BLOCK // 2
    bordered = synthesise(to_interleaved(blocks), filters, signs, MEAN_BLOCK)
    return to_planar(bordered[:, half:-half, half:-half])


class _Mirrored(nn.Module):
    """Keeps each filter even or odd, as it began.

    Weights are stored `block` times too large, so that one learning rate suits all layers.
    """

    def __init__(self, signs: Tensor, block: int) -> None:
        super().__init__()
        self.row_signs, self.column_signs = (nn.Buffer(row.view(-1, 1, 1, 1)) for row in signs)
        self.block = block

    def forward(self, filters: Tensor) -> Tensor:
        filters = filters + self.row_signs * filters.flip(2)
        return (filters + self.column_signs * filters.flip(3)) / (4 * self.block)


class FreeFilters(nn.Module):
    """One bank in which every tap is learned, started from the separable `vectors`."""

    def __init__(self, vectors: Tensor, colours: Tensor, kept: Sequence[Frequency]) -> None:
        super().__init__()
        block = len(vectors)
        plane, row, column = torch.tensor(kept).T
        spatial = vectors[row][:, None, :, None] * vectors[column][:, None, None, :]
        self.filters = nn.Parameter(colours[plane][:, :, None, None] * spatial * block)
        self.signs = nn.Buffer(mirror_signs(kept), persistent=False)
        parametrize.register_parametrization(self, "filters", _Mirrored(mirror_signs(kept), block))
