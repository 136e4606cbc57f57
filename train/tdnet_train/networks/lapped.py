"""A trainable lapped transform that starts as the best of its kind for smooth signals."""

import math
from collections.abc import Sequence
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrize

from tdnet_train.networks.base import channels_last, spread_cells, to_interleaved, to_planar


@cache
def lapped_basis(block: int, correlation: float) -> tuple[Tensor, Tensor, Tensor]:
    """Analysis and synthesis vectors, (block, 2 block), and each coefficient's variance.

    A DCT after a filter across block borders, whose free matrix is tuned for the coding gain of
    an AR(1) source (Tran, Liang and Tu's time-domain lapped transform). Synthesis has unit norm.
    """
    half = block // 2
    eye = torch.eye(half, dtype=torch.float64)
    butterfly = torch.cat([torch.cat([eye, eye.flip(0)], 1), torch.cat([eye.flip(0), -eye], 1)])
    index = torch.arange(block, dtype=torch.float64)
    dct = F.normalize(torch.cos(math.pi / block * index[:, None] * (index + 0.5)), dim=1)
    taps = torch.arange(2 * block, dtype=torch.float64)
    covariance = correlation ** (taps[:, None] - taps).abs()
    free = eye.clone().requires_grad_()

    def diagonal(upper: Tensor, lower: Tensor) -> Tensor:
        size = len(upper)
        return F.pad(upper, (0, size, 0, size)) + F.pad(lower, (size, 0, size, 0))

    def vectors() -> tuple[Tensor, Tensor, Tensor]:
        before = butterfly @ diagonal(eye, free) @ butterfly / 2
        analysis, synthesis = (
            dct @ diagonal(border, border)[half : half + block]
            for border in (before, before.inverse().T)
        )
        norms = synthesis.square().sum(1, keepdim=True).sqrt()
        analysis = analysis * norms
        return analysis, synthesis / norms, (analysis @ covariance * analysis).sum(1)

    def log_variance() -> Tensor:
        loss = vectors()[2].log().mean()
        free.grad = torch.autograd.grad(loss, free)[0].contiguous()
        return loss

    search = torch.optim.LBFGS([free], max_iter=100, line_search_fn="strong_wolfe")
    search.step(log_variance)  # type: ignore[no-untyped-call]
    analysis, synthesis, variances = (part.detach().float() for part in vectors())
    return analysis, synthesis, variances


def _ends(array: Tensor, axis: int, count: int) -> tuple[Tensor, Tensor]:
    before = (slice(None),) * axis
    return array[(*before, slice(count))], array[(*before, slice(-count, None))]


class _Mirrored(nn.Module):
    """Keeps each filter even or odd, as it began, so that mirrored borders stay exact.

    Weights are stored `block` times too large, so that one learning rate suits all layers.
    """

    def __init__(self, row_signs: Tensor, column_signs: Tensor, block: int) -> None:
        super().__init__()
        self.row_signs, self.column_signs = nn.Buffer(row_signs), nn.Buffer(column_signs)
        self.block = block

    def forward(self, filters: Tensor) -> Tensor:
        filters = filters + self.row_signs * filters.flip(2)
        return (filters + self.column_signs * filters.flip(3)) / (4 * self.block)


class _Filters(nn.Module):
    """(coefficients, 3, 2 block, 2 block), started from the separable `vectors`."""

    def __init__(self, vectors: Tensor, colours: Tensor, kept: Sequence[tuple[int, int, int]]):
        super().__init__()
        self.block = len(vectors)
        plane, row, column = torch.tensor(kept).T
        spatial = vectors[row][:, None, :, None] * vectors[column][:, None, None, :]
        self.filters = nn.Parameter(colours[plane][:, :, None, None] * spatial * self.block)
        self.row_signs, self.column_signs = (
            nn.Buffer((1.0 - 2 * (frequency % 2)).view(-1, 1, 1), persistent=False)
            for frequency in (row, column)
        )
        mirrored = _Mirrored(self.row_signs[:, None], self.column_signs[:, None], self.block)
        parametrize.register_parametrization(self, "filters", mirrored)


class Analysis(_Filters):
    """Planes to coefficients. `kept` lists each one's colour, row and column frequency."""

    def forward(self, planes: Tensor) -> Tensor:
        half = self.block // 2
        for axis in (2, 3):
            first, last = _ends(planes, axis, half)
            planes = torch.cat([first.flip(axis), planes, last.flip(axis)], axis)
        with torch.autocast(planes.device.type, enabled=False):
            blocks = channels_last(F.pixel_unshuffle(planes, self.block))
            return F.conv2d(blocks, F.pixel_unshuffle(self.filters, self.block))


class Synthesis(_Filters):
    """Coefficients to planes. Both have channels last, where regrouping moves whole runs."""

    def forward(self, coefficients: Tensor, cell: int = 1) -> Tensor:
        """Cells of `cell` x `cell` x 3 samples, with half a block of mirrored border all round."""
        for axis, signs in ((1, self.row_signs), (2, self.column_signs)):
            first, last = _ends(coefficients, axis, 1)
            mirror = signs.flatten()
            coefficients = torch.cat([first * mirror, coefficients, last * mirror], axis)
        # Each output block lies across four coefficient blocks, and takes a quarter of each.
        factor = self.block // cell
        quarters = self.filters.view(-1, 3, 2, factor, cell, 2, factor, cell).flip(2, 5)
        weights = quarters.permute(3, 6, 4, 7, 1, 0, 2, 5).flatten(0, 4)
        with torch.autocast(coefficients.device.type, enabled=False):
            blocks = F.conv2d(to_planar(coefficients), weights)
        _, height, width, _ = coefficients.shape
        return spread_cells(to_interleaved(blocks), factor, height - 1, width - 1)

    def planes(self, coefficients: Tensor) -> Tensor:
        """With channels first, and no border."""
        half = self.block // 2
        return to_planar(self.forward(to_interleaved(coefficients))[:, half:-half, half:-half])
