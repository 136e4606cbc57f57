"""A picture is cut into tiles for the Tucker layer and CABAC, and into sections for the graphs.

Boxes here are in latent positions, of 8 x 8 pixels each, unless their name says pixels.
"""

from collections.abc import Iterator
from typing import NamedTuple

from tdnet_kernels._native import TILE

STRIDE = 8


class Box(NamedTuple):
    left: int
    top: int
    right: int
    bottom: int

    @property
    def width(self) -> int:
        return self.right - self.left

    @property
    def height(self) -> int:
        return self.bottom - self.top

    @property
    def area(self) -> int:
        return (self.right - self.left) * (self.bottom - self.top)

    def overlap(self, other: "Box") -> "Box":
        return Box(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def grown(self, margin: int, multiple: int) -> "Box":
        """It grows by `margin` on each side, and then out to multiples of `multiple`."""
        starts = [(edge - margin) // multiple * multiple for edge in self[:2]]
        return Box(*starts, *[-(-(edge + margin) // multiple) * multiple for edge in self[2:]])

    @property
    def is_empty(self) -> bool:
        return self.width <= 0 or self.height <= 0

    def moved(self, across: int, down: int) -> "Box":
        return Box(self.left + across, self.top + down, self.right + across, self.bottom + down)

    def to_pixels(self) -> "Box":
        return Box(*[edge * STRIDE for edge in self])

    def to_positions(self) -> "Box":
        """These positions hold this box of pixels."""
        return Box(*[edge // STRIDE for edge in self.grown(0, STRIDE)])

    def within(self, frame: "Box") -> tuple[slice, slice]:
        """The box has these rows and columns in an array that covers `frame`."""
        return (
            slice(self.top - frame.top, self.bottom - frame.top),
            slice(self.left - frame.left, self.right - frame.left),
        )


def latent_grid(width: int, height: int, block: int) -> Box:
    """A picture's latent is padded to whole blocks of `block` positions."""
    side = STRIDE * block
    return Box(0, 0, -(-width // side) * block, -(-height // side) * block)


def tiles_touching(area: Box, grid: Box) -> list[Box]:
    """The tiles come row by row."""
    reach = area.grown(0, TILE)
    return [
        Box(left, top, left + TILE, top + TILE).overlap(grid)
        for top in range(reach.top, reach.bottom, TILE)
        for left in range(reach.left, reach.right, TILE)
    ]


def tile_number(tile: Box, grid: Box) -> int:
    return tile.top // TILE * -(-grid.right // TILE) + tile.left // TILE


def sections(area: Box, tiles_a_side: int) -> Iterator[Box]:
    """These parts of `area` are of about one size, end at tile borders, and come row by row."""

    def cuts(start: int, end: int) -> list[tuple[int, int]]:
        first = start // TILE
        count = -(-end // TILE) - first
        parts = -(-count // tiles_a_side)
        inner = [(first + -(-count * part // parts)) * TILE for part in range(1, parts)]
        return list(zip([start, *inner], [*inner, end], strict=True))

    for top, bottom in cuts(area.top, area.bottom):
        for left, right in cuts(area.left, area.right):
            yield Box(left, top, right, bottom)
