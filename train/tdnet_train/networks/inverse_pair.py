"""A lapped transform whose analysis is the inverse of its synthesis, whatever it learns.

    coefficients -> a matrix on each block -> a matrix on each block that lies across four -> planes

Analysis is those two matrices inverted. Both are kept in the DCT's terms, where mirror symmetry
cuts each into four squares: one for each way to be even or odd in rows and columns.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from tdnet_train.networks.lapped import (
    PLANES,
    Frequency,
    blocks_of,
    border_filter,
    dct_matrix,
    mirror_signs,
    strips_across,
)

_WEIGHT_GAIN = 8  # weights are stored this much too large, so that one learning rate suits all
_FITTING_ITERATIONS = 200


class InversePair(nn.Module):
    """A flat plane always has its mean as its only coefficient, and the other way round."""

    def __init__(self, block: int, order: Sequence[Frequency]) -> None:
        super().__init__()
        self.block = block
        # Within a square, the coefficients keep their order.
        sorting = torch.tensor([2 * (row % 2) + column % 2 for _, row, column in order])
        sorting = sorting.argsort(stable=True)
        plane, row, column = torch.tensor(order)[sorting].T
        dct = dct_matrix(block).float()
        spatial = dct[row][:, None, :, None] * dct[column][:, None, None, :]
        basis = (torch.eye(PLANES)[plane][:, :, None, None] * spatial).flatten(1)
        self.basis = nn.Buffer(basis, persistent=False)  # (coefficient, plane x row x column)
        self.unsorting = nn.Buffer(sorting.argsort(), persistent=False)
        self.is_mean = nn.Buffer(row + column == 0, persistent=False)
        self.signs = nn.Buffer(mirror_signs(order), persistent=False)
        top = torch.eye(block)[: block // 2]
        folds = torch.stack([top + top.flip(1), top - top.flip(1)])
        self.folds = nn.Buffer(folds, persistent=False)  # each row plus, and less, its mirror image

        smoothing = border_filter(block).inverse().float().contiguous()
        across = basis @ torch.kron(torch.eye(PLANES), torch.kron(smoothing, smoothing)) @ basis.T
        side = len(order) // 4
        squares = [across[at : at + side, at : at + side] for at in range(0, len(order), side)]
        self.within = nn.ParameterList(_WEIGHT_GAIN * torch.eye(side) for _ in squares)
        self.across = nn.ParameterList(_WEIGHT_GAIN * square for square in squares)
        self._frozen: tuple[Tensor, tuple[Tensor, Tensor]] | None = None

    def synthesis(self) -> Tensor:
        """The bank of filters, (coefficients, 3, 2 block, 2 block)."""
        if self._frozen:
            return self._frozen[0]
        with torch.autocast(self.basis.device.type, enabled=False):
            within, across = self._squares()
            return self._bank(*self._on_samples(within.mT, across.mT))

    def analysis(self) -> Tensor:
        with torch.autocast(self.basis.device.type, enabled=False):
            return self._bank(*self._inverses())

    def analyse(self, samples: Tensor, colours: Tensor, gain: Tensor) -> Tensor:
        """What the bank gives for the planes `gain` x `colours` @ samples, with channels last.

        It applies the two matrices in turn, and the first to the even and the odd part of a block's
        rows apart. That takes three eighths of the bank's multiplications.
        """
        block, half = self.block, self.block // 2
        with torch.autocast(samples.device.type, enabled=False):
            within, across = self._inverses()
            # The top half of a block says all of an even or an odd part.
            across = across.view(PLANES, block, 2, half, PLANES, block, block)[:, :half]
            across = torch.einsum("pajbqyx,sdy,qc->sjpabdxc", across, self.folds / 2, colours)
            strips = strips_across(samples, block)
            parts = [blocks_of((gain * self.folds[parity]) @ strips, block) for parity in (0, 1)]

            # A block takes its quarters from the four blocks across its corners.
            before, after, quarters = slice(None, -1), slice(1, None), []
            for side, columns in ((1, before), (0, after)):
                even, odd = (
                    F.linear(part, across[parity, side].flatten(3).flatten(0, 2))
                    for parity, part in enumerate(parts)
                )
                quarters += [(even - odd)[:, before, columns], (even + odd)[:, after, columns]]
            within = within.view(-1, PLANES, 2, half, 2, half)
            upper, lower = within[:, :, 0].flip(2), within[:, :, 1]  # `even - odd` is upside down
            within = rearrange([upper, lower], "i k plane y j x -> k (j i plane y x)")
            return F.linear(torch.cat(quarters, 3), within)

    @torch.no_grad()
    def freeze(self) -> None:
        """Work the weights out once and for all, so that an exported graph holds only them."""
        self._frozen = self.synthesis(), self._inverses()

    def fit(self, synthesis: Tensor, analysis: Tensor, importance: Tensor) -> Tensor:
        """Come near two banks that need not be inverse. Gives the log of each filter's gain."""
        wanted = [bank.detach().flatten(1) for bank in (synthesis, analysis)]
        optimiser = torch.optim.Adam(self.parameters(), lr=0.05)
        schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, _FITTING_ITERATIONS)
        for _ in range(_FITTING_ITERATIONS):
            ours = [bank.flatten(1) for bank in (self.synthesis(), self.analysis())]
            likeness = F.cosine_similarity(ours[0], wanted[0]) + F.cosine_similarity(
                ours[1], wanted[1]
            )
            optimiser.zero_grad()
            torch.autograd.backward(-(likeness * importance).sum())
            optimiser.step()
            schedule.step()
        optimiser.zero_grad()
        return torch.log(wanted[0].norm(dim=1) / ours[0].detach().norm(dim=1))

    def _squares(self) -> tuple[Tensor, Tensor]:
        """Synthesis's two matrices, (4, side, side). Each column is what one input becomes."""
        within = F.normalize(torch.stack(list(self.within)), dim=1)
        across = torch.stack(list(self.across)) / _WEIGHT_GAIN
        eye = torch.eye(within.shape[1], device=within.device)
        is_mean = self.is_mean.view(4, 1, -1)
        return torch.where(is_mean, eye, within), torch.where(is_mean, eye, across)

    def _inverses(self) -> tuple[Tensor, Tensor]:
        if self._frozen:
            return self._frozen[1]
        # Unlike inv, inv_ex lets a NaN reach the loss, and does not wait for a GPU.
        within, across = (torch.linalg.inv_ex(squares)[0] for squares in self._squares())
        return self._on_samples(within, across)

    def _on_samples(self, within: Tensor, across: Tensor) -> tuple[Tensor, Tensor]:
        """The squares as whole matrices, whose columns are a block's (plane y x)."""
        basis = self.basis.view(4, -1, len(self.basis))
        within, across = ((squares @ basis).flatten(0, 1) for squares in (within, across))
        return within.index_select(0, self.unsorting), self.basis.T @ across

    def _bank(self, within: Tensor, across: Tensor) -> Tensor:
        """Each row of `within` as a block of samples, passed through the four blocks it meets."""
        padded = F.pad(within.view(-1, PLANES, self.block, self.block), [self.block // 2] * 4)
        quarters = rearrange(padded, "k plane (i y) (j x) -> k i j (plane y x)", i=2, j=2)
        return rearrange(
            quarters @ across,
            "k i j (plane y x) -> k plane (i y) (j x)",
            plane=PLANES,
            y=self.block,
        )
