"""The light decoder's last part, which smooths along edges. kernels/native/synthesis has its twin.

A block transform draws a slanting edge anew in each block, so with few bits it comes out ragged.
Here each cell of 4 x 4 pixels finds the direction of the edge that runs through it, and moves
towards the pixels that lie before and after it on that edge, as far as they are alike.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tdnet_train.fusion import fused
from tdnet_train.networks.base import CELL, edge_padded, step_feature
from tdnet_train.networks.lapped import PLANES

DISTANCES = (3, 7)  # pixels along the edge, on both sides
ENERGY_FLOOR = 1e-4  # squared steps a squared pixel: a smaller slope is as good as flat
# It fades in between these steps. Finer ones leave no ragged edge, and their parse no spare time.
FADE_STEPS = (0.17, 0.25)
_FEATURES, _HIDDEN = 4, 16
_MARGIN = max(DISTANCES) + 1


class Structure(NamedTuple):
    """The structure tensor of a plane: means of its slopes' products, as (B, 1, rows, columns)."""

    difference: Tensor  # across squared, less down squared
    product: Tensor  # twice across times down
    energy: Tensor  # across squared, plus down squared

    @classmethod
    def of_cells(cls, plane: Tensor) -> "Structure":
        return cls(*(F.avg_pool2d(part, CELL) for part in _slope_products(edge_padded(plane))))

    def blurred(self) -> "Structure":
        return Structure(*(_blur(edge_padded(part), 0.25) for part in self))

    def directed_energy(self) -> Tensor:
        """All of the energy beside a straight edge, and none where no direction stands out."""
        return torch.sqrt(self.difference.square() + self.product.square() + ENERGY_FLOOR**4)


class EdgeSmoother(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Linear(_FEATURES, _HIDDEN)
        # How alike two pixels must be, then a gate for brightness and one for colour by distance.
        self.last = nn.Linear(_HIDDEN, 1 + 2 * len(DISTANCES))
        self.last.weight.data *= 0.1
        nn.init.constant_(self.last.bias, 0.5)

    def forward(self, cells: Tensor, step: Tensor) -> Tensor:
        """What to add to cells (B, rows, columns, plane x y x x), in steps."""
        planes = F.pixel_shuffle(cells.permute(0, 3, 1, 2), CELL)
        structure = Structure.of_cells(planes[:, :1].detach()).blurred()
        strictness, gates = self._gates(structure, step)
        across, down = _tangents(structure)
        centres = cells.reshape(-1, PLANES * CELL**2).T.reshape(PLANES, CELL, CELL, -1)
        patches, moves = _Patches(planes), []
        for distance, gate in zip(DISTANCES, gates, strict=True):
            for signed in (distance, -distance):
                moved = patches.moved(signed * across, signed * down)
                moves.append(_move(*moved, centres, strictness, gate))
        return sum(moves[1:], moves[0]).reshape(PLANES * CELL**2, -1).T.reshape_as(cells)

    def _gates(self, structure: Structure, step: Tensor) -> tuple[Tensor, list[Tensor]]:
        """(cells,), and for each distance (plane, 1, 1, cells)."""
        energy, directed = structure.energy + ENERGY_FLOOR, structure.directed_energy()
        coherence = directed / energy
        undirected = F.relu(structure.energy - directed) + ENERGY_FLOOR
        levels = [part.log() / 3 + 2 for part in (energy, undirected)]  # about -1 to 1
        features = torch.stack([2 * coherence, *levels, step_feature(step).expand_as(energy)], -1)
        outputs = self.last(F.relu(self.first(features.reshape(-1, _FEATURES)))).T
        start, end = FADE_STEPS
        strength = ((step - start) / (end - start)).clamp(0, 1)
        # With no direction there is no gate, so rounding errors that turn a cell change nothing.
        gates = (1 + F.softsign(2 * outputs[1:])) / 8 * (strength * coherence.square()).reshape(-1)
        by_plane = [
            torch.cat([pair, pair[1:]])[:, None, None] for pair in gates.chunk(len(DISTANCES))
        ]
        return torch.exp(2 * outputs[0].clamp(-4, 4) + 2), by_plane


def _down_blur(plane: Tensor, side: float) -> Tensor:
    return side * (plane[:, :, :-2] + plane[:, :, 2:]) + (1 - 2 * side) * plane[:, :, 1:-1]


def _across_blur(plane: Tensor, side: float) -> Tensor:
    return side * (plane[..., :-2] + plane[..., 2:]) + (1 - 2 * side) * plane[..., 1:-1]


def _blur(padded: Tensor, side: float) -> Tensor:
    return _across_blur(_down_blur(padded, side), side)


@fused
def _slope_products(padded: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By Scharr's filters, whose direction is truer than Sobel's."""
    across = _down_blur(padded[..., 2:] - padded[..., :-2], 3 / 16) / 2
    down = _across_blur(padded[:, :, 2:] - padded[:, :, :-2], 3 / 16) / 2
    return across.square() - down.square(), 2 * across * down, across.square() + down.square()


def _tangents(structure: Structure) -> tuple[Tensor, Tensor]:
    """The unit vector along each cell's edge, either way, in a form in which nothing cancels."""
    larger = structure.directed_energy() + structure.difference.abs()
    length = torch.sqrt(larger.square() + structure.product.square())
    major, minor = (larger / length).reshape(-1), (-structure.product / length).reshape(-1)
    lies_flat = structure.difference.reshape(-1) < 0
    return torch.where(lies_flat, major, minor), torch.where(lies_flat, minor, major)


class _Patches:
    """Cuts moved cells from planes (B, plane, height, width), whose border repeats."""

    def __init__(self, planes: Tensor) -> None:
        padded = F.pad(planes, (_MARGIN,) * 4, "replicate")
        self._pixels = padded.transpose(0, 1).reshape(PLANES, -1)
        # Every index is cut from this. A size used as a number would be copied to a GPU each run.
        numbers = torch.arange(self._pixels.shape[1], device=planes.device).view_as(padded[:, 0])
        self._corners = numbers[:, : -2 * _MARGIN : CELL, : -2 * _MARGIN : CELL].reshape(-1)
        self._within = numbers[:1, : CELL + 1, : CELL + 1].reshape(-1, 1)
        self._pitch = numbers[:1, 1:2, :1].reshape(1)

    def moved(self, across: Tensor, down: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The 5 x 5 pixels under each cell, (plane, 5, 5, cells), and the moves' fractions."""
        left, top = across.floor(), down.floor()
        # Clamped as integers, so that even a move that is not a number stays within the margin.
        x, y = ((whole + _MARGIN).long().clamp(0, 2 * _MARGIN - 1) for whole in (left, top))
        numbers = self._within + (self._corners + y * self._pitch + x)
        patches = self._pixels.index_select(1, numbers.reshape(-1))
        return patches.reshape(PLANES, CELL + 1, CELL + 1, -1), across - left, down - top


@fused
def _move(
    patches: Tensor, across: Tensor, down: Tensor, centres: Tensor, strictness: Tensor, gate: Tensor
) -> Tensor:
    rows = patches[:, :, :-1] + across * (patches[:, :, 1:] - patches[:, :, :-1])
    differences = rows[:, :-1] + down * (rows[:, 1:] - rows[:, :-1]) - centres
    return gate * differences / (1 + strictness * differences.square().sum(0))
