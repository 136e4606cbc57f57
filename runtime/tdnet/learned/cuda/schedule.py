"""A call's pictures are cut into sections, which are then gathered for the device.

A *run* is what a graph takes at once: a few sections of one size. A *round* is what the entropy
coder takes at once, which is many runs, since it needs hundreds of tiles to fill a card.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from tdnet.bitstream.tiling import Box
from tdnet.images.planes import Planes
from tdnet.model.manifest import Manifest
from tdnet_kernels._native import TILE
from tdnet_kernels.tiles import Truncation

ROUND_TILES = 512  # an encoder holds their dense symbols, at 0.6 MB each for the shipped models
_MOST_SECTIONS, _WIDEST_BATCHED = 8, 96  # in a run, and positions


class Settings(NamedTuple):
    step: float
    log_step: int
    truncation: Truncation | None


class Section(NamedTuple):
    job: int  # its place in the call
    settings: Settings
    frame: Box  # the positions that the graph sees
    tiles: Sequence[Box]
    region: Box  # the pixels that `planes` hold, or take
    planes: Planes

    @property
    def gpu(self) -> int | None:
        return self.planes.gpu


Run = list[Section]
Round = list[Run]


class BatchLimit(NamedTuple):
    sections: int
    side: int  # in positions; a larger frame runs alone

    @classmethod
    def of(cls, manifest: Manifest) -> "BatchLimit":
        """A run then needs about twice the memory of the largest section, at most."""
        side = min(_WIDEST_BATCHED, manifest.largest_window)
        sections = min(-(-2 * manifest.largest_window**2 // side**2), _MOST_SECTIONS)
        return cls(sections if manifest.dynamic_batch else 1, side)


def runs_of(sections: Iterable[Section], limit: BatchLimit) -> list[Run]:
    """A run's frames lie one below another in its latent, so no tile may reach out of its own."""
    alike: dict[object, Run] = defaultdict(list)
    for index, section in enumerate(sections):
        frame, tiles = section.frame, section.tiles
        is_inside = frame.top <= tiles[0].top and tiles[-1].bottom <= frame.bottom
        joins = is_inside and max(frame.height, frame.width) <= limit.side
        key = section.settings, frame.height, frame.width, section.gpu, section.planes.dtype
        alike[key if joins else index].append(section)
    count = limit.sections
    return [run[at : at + count] for run in alike.values() for at in range(0, len(run), count)]


def tile_count(runs: Iterable[Run]) -> int:
    return sum(len(section.tiles) for run in runs for section in run)


def rounds_of(runs: Sequence[Run], lanes: int) -> list[Round]:
    """They are of about one size, enough for all lanes, and each has its planes in one place."""

    def place(run: Run) -> int:
        return -1 if run[0].gpu is None else run[0].gpu

    tiles = tile_count(runs)
    share = tiles / max(-(-tiles // ROUND_TILES), lanes)
    rounds: list[Round] = []
    for _, together in groupby(sorted(runs, key=place), place):
        held = share
        for run in together:
            if held >= share:
                rounds.append([])
                held = 0
            rounds[-1].append(run)
            held += tile_count([run])
    return rounds


def of_one_size(sections: Sequence[Box], halo: int, block: int, grid: Box) -> list[Box]:
    """Each section's window is widened, within `grid`, to the most tiles and a halo on both sides.

    A GPU library plans or captures its work for one size, and does so again at each change. Padding
    past the picture's edge would change the pixels there, so a window at an edge grows inwards.
    """
    windows = [section.grown(halo, block).overlap(grid) for section in sections]
    if len(sections) == 1:
        return windows
    spans = [section.grown(0, TILE).grown(halo, block) for section in sections]
    width = min(max(span.width for span in spans), grid.width)
    height = min(max(span.height for span in spans), grid.height)
    size = Box(0, 0, width, height)
    return [
        size.moved(min(window.left, grid.width - width), min(window.top, grid.height - height))
        for window in windows
    ]
