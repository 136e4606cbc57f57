"""While some sections of a large picture are on the device, the threads code the others.

Each stage is a lazy iterator that keeps a few items under way, so memory stays bounded.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing

from tdnet.bitstream.tiling import Box
from tdnet.support.threads import Item, Result, Workers
from tdnet_kernels._native import TILE
from tdnet_kernels.tiles import TileCode

_TILES_AHEAD = 16  # beyond one for each thread: a whole section


def on_device(
    work: Callable[[Item], Result], items: Iterable[Item], lanes: int
) -> Generator[Result, None, None]:
    """Its threads mostly sleep until the device is done, so they are not taken from the Codec's."""
    with closing(Workers(lanes)) as workers:
        yield from workers.stream(work, items, lanes + 1)


def on_host(
    work: Callable[[Item], Result], items: Iterable[Item], workers: Workers
) -> Generator[Result, None, None]:
    if workers.available == 1:
        yield from map(work, items)
    else:
        yield from workers.stream(work, items, workers.threads + _TILES_AHEAD)


def codes_by_section(
    needs: Sequence[Sequence[Box]],
    codes_of: Callable[[Sequence[Box]], Mapping[Box, TileCode]],
    workers: Workers,
) -> Iterator[dict[Box, TileCode]]:
    """It yields each list's codes. A tile is parsed once, and dropped after its last use."""
    last_use = {tile: index for index, tiles in enumerate(needs) for tile in tiles}
    held: dict[Box, TileCode] = {}
    with closing(on_host(codes_of, ([tile] for tile in last_use), workers)) as parsed:
        for index, tiles in enumerate(needs):
            while not held.keys() >= set(tiles):
                held |= next(parsed)
            yield {t: held.pop(t) if last_use[t] == index else held[t] for t in tiles}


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


def within_window(codes: Mapping[Box, TileCode], window: Box) -> dict[Box, TileCode]:
    """At full rank, a tile that only lends a margin need send no more. Factors need all of it."""
    parts = {}
    for tile, code in codes.items():
        part = tile if code.factors else tile.overlap(window)
        parts[part] = code._replace(symbols=code.symbols[part.within(tile)])
    return parts
