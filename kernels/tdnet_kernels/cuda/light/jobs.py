"""Tables list the regions, and what each stage makes of them. jobs.cu has the same structs.

A box is (left, top, right, bottom), and every function takes a whole table at once.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet_kernels._native import LIGHT_CHANNELS, TILE
from tdnet_kernels.cuda.light.source import Program
from tdnet_kernels.cuda.light.weights import BUNDLE, Weights
from tdnet_kernels.tiles import MEAN_BLOCK

REGION = np.dtype(
    [
        ("target", np.uint64),  # the address of the box's first pixel
        ("strides", np.int64, 3),  # of its rows, columns and planes, in bytes
        ("planes", np.int32),  # 3, or 1 for grey
        ("is_signal", np.int32),  # float32 from 0 to 1, and not bytes
        ("size", np.int32, 2),  # the picture's height and width, in positions
        ("step", np.float32),
        ("box", np.int32, 4),  # in pixels
        ("tiles", np.int32, 4),  # the box of tiles that follow `first_tile`, row by row
        ("first_tile", np.int32),  # among the parsed tiles
        ("grouped", np.int32),
        ("levels_at_maxima", np.int32),
    ],
    align=True,
)
_STAGES, _ARRAYS = 8, 8
JOB = np.dtype(
    [
        ("region", REGION),
        ("arrays", np.uint64, _ARRAYS),
        ("cell_box", np.int32, 4),
        ("areas", np.int32, (_STAGES, 4)),
        ("first_blocks", np.int32, _STAGES),
        ("at_step", np.float32, 3),
    ],
    align=True,
)
_STRIDE, _CELL, _FLOAT, _ALIGNMENT = 8, 4, 4, 256
_LARGEST_SIDE = 2048  # pixels; a job of this size takes 190 MB with the shipped model

Regions = NDArray[np.void]
Boxes = NDArray[np.integer]


class Areas(NamedTuple):
    """Each stage makes these boxes. They are in the order of the stages."""

    means: Boxes  # in positions
    bases: Boxes  # in tiles
    cores: Boxes  # in rows of positions, and columns of tiles
    detail: Boxes  # in positions
    squares: Boxes
    corners: Boxes
    corrected: Boxes  # in cells
    smoothed: Boxes  # in cells


class ChosenTiles(NamedTuple):
    """Each array has an entry for every tile that a region reads, region after region."""

    regions: Boxes  # the places in the table
    numbers: Boxes  # within the picture, row by row
    sizes: Boxes  # height and width
    rows: Boxes  # of detail that must be parsed


class Wave(NamedTuple):
    """These jobs run together. Their arrays' addresses count from the start of the scratch."""

    jobs: slice
    blocks: list[int]  # for each stage
    scratch_bytes: int


def choose_tiles(regions: Regions, weights: Weights) -> ChosenTiles:
    """It fills in `tiles` and `first_tile`, from `size`, `step`, `box` and `grouped`."""
    areas = _areas(regions, weights)
    regions["tiles"] = held = _tiles_read(areas, regions)
    counts = _area(held)
    regions["first_tile"] = firsts = np.cumsum(counts) - counts
    owners = np.repeat(np.arange(len(regions)), counts)
    held, grid, detail = held[owners], _grid(regions)[owners], areas.detail[owners]
    down, across = np.divmod(np.arange(len(owners)) - firsts[owners], held[:, 2] - held[:, 0])
    corners = held[:, :2] + np.stack([across, down], axis=1)
    boxes = _within(TILE * (np.hstack([corners, corners]) + _margins(0, 1)), grid)
    sizes = (boxes[:, 2:] - boxes[:, :2])[:, ::-1]
    # As in the native decoder: a group mixes all of a tile's rows, and a region that ends in the
    # last block may be the whole picture, whose streams are checked to their ends.
    ends = regions["box"][:, 3] > (regions["size"][:, 0] - MEAN_BLOCK) * _STRIDE
    whole = (ends | (regions["grouped"] != 0))[owners]
    rows = np.minimum(np.where(whole, TILE, detail[:, 3] - boxes[:, 1]), sizes[:, 0])
    reached = ((detail[:, :2] < boxes[:, 2:]) & (detail[:, 2:] > boxes[:, :2])).all(axis=1)
    numbers = corners[:, 1] * _in_squares(grid, TILE)[:, 2] + corners[:, 0]
    return ChosenTiles(owners, numbers, sizes, rows * reached)


def plan(regions: Regions, program: Program, scratch_bytes: int) -> tuple[Regions, list[Wave]]:
    """It returns a table of JOB. A wave keeps within `scratch_bytes`, unless it is one job."""
    regions = _in_pieces(regions)
    areas = _areas(regions, program.weights)
    _check(regions, areas)
    jobs = np.zeros(len(regions), JOB)
    jobs["region"], jobs["cell_box"] = regions, 2 * areas.squares - 1
    jobs["areas"] = boxes = np.stack(areas, axis=1)
    jobs["at_step"] = np.stack(program.weights.at_steps(regions["step"]), axis=1)
    patches = np.array([stage.patch for stage in program.stages])
    blocks = (-((boxes[..., :2] - boxes[..., 2:]) // patches)).prod(axis=-1)
    offsets, sizes = _arrays(areas, program)
    waves = []
    for part in slices_within(sizes, scratch_bytes):
        starts = np.cumsum(sizes[part]) - sizes[part]
        jobs["arrays"][part] = starts[:, None] + offsets[part]
        jobs["first_blocks"][part] = np.cumsum(blocks[part], axis=0) - blocks[part]
        waves.append(Wave(part, blocks[part].sum(axis=0).tolist(), int(sizes[part].sum())))
    return jobs, waves


def slices_within(sizes: NDArray[np.number], limit: int) -> Iterator[slice]:
    """The sizes of each add up to at most the limit, unless it has only one."""
    ends, first = np.cumsum(sizes), 0
    while first < len(sizes):
        last = int(np.searchsorted(ends, ends[first] - sizes[first] + limit, side="right"))
        yield slice(first, first := max(last, first + 1))


def _areas(regions: Regions, weights: Weights) -> Areas:
    grid = _grid(regions)
    smoothing = (weights.at_steps(regions["step"])[2] > 0)[:, None]
    cells = _in_squares(regions["box"].astype(np.int64), _CELL)
    corrected = _within(cells + smoothing * _margins(2, 2), 2 * grid)
    corners = _within(corrected + _margins(1, 2), 2 * grid + _margins(0, 1))
    squares = corners // 2 + _margins(0, 1)
    detail = _within(squares + _margins(1, 0), grid)
    grouped = (regions["grouped"] != 0)[:, None]
    bases = _in_squares(detail, TILE)
    cores = np.where([True, False, True, False], bases, detail)
    means = _within(detail + _margins(3, 3), grid)
    made = bases * grouped, cores * grouped, detail, squares, corners, corrected, cells * smoothing
    return Areas(means, *made)


def _tiles_read(areas: Areas, regions: Regions) -> Boxes:
    overhang = MEAN_BLOCK // 2
    return _in_squares(_within(areas.means + _margins(overhang, overhang), _grid(regions)), TILE)


def _check(regions: Regions, areas: Areas) -> None:
    """A kernel trusts its table, so a mistake here would be an access out of bounds."""
    box, tiles, needed = regions["box"], regions["tiles"], _tiles_read(areas, regions)
    if not (
        np.array_equal(_within(box, _STRIDE * _grid(regions)), box)
        and np.all(box[:, :2] < box[:, 2:])
        and np.all(regions["size"] % MEAN_BLOCK == 0)
        and np.all(regions["step"] > 0)
    ):
        raise ValueError("a picture's size, step or region is not possible")
    if np.any(tiles[:, :2] > needed[:, :2]) or np.any(tiles[:, 2:] < needed[:, 2:]):
        raise ValueError("a region reaches a tile that was not parsed")


def _arrays(areas: Areas, program: Program) -> tuple[Boxes, Boxes]:
    """It returns where each array of a Job begins within its scratch, and the size of that."""
    widths, positions, corners = program.weights.widths, _area(areas.detail), _area(areas.corners)
    responses = corners * (widths.colour_units + widths.luma_units)
    floats = [
        _area(areas.means) * 4,
        _area(areas.bases) * program.bases_floats,
        np.maximum(positions * LIGHT_CHANNELS * 2, responses),
        positions,
        positions * widths.gate_units,
        _area(areas.squares) * 4 * 3 * BUNDLE,
        corners * widths.gate_units,
    ]
    sizes = -(-np.stack(floats, axis=1) * _FLOAT // _ALIGNMENT) * _ALIGNMENT
    starts = np.cumsum(sizes, axis=1) - sizes
    # The coefficients are spent before the responses are made, so the two share their room.
    return starts[:, [0, 1, 2, 3, 4, 5, 2, 6]], sizes.sum(axis=1)


def _in_pieces(regions: Regions) -> Regions:
    boxes = regions["box"]
    large = (boxes[:, 2:] - boxes[:, :2] > _LARGEST_SIDE).any(axis=1)
    if not large.any():
        return regions
    return np.concatenate([regions[~large], *map(_pieces_of, regions[large])], dtype=REGION)


def _pieces_of(region: np.void) -> Regions:
    left, top, right, bottom = region["box"].tolist()
    corners = np.array(
        list(product(range(left, right, _LARGEST_SIDE), range(top, bottom, _LARGEST_SIDE)))
    ).reshape(-1, 2)
    pieces = np.full(len(corners), region)
    pieces["box"] = np.hstack([corners, np.minimum(corners + _LARGEST_SIDE, (right, bottom))])
    pieces["target"] = int(region["target"]) + (corners - (left, top)) @ region["strides"][1::-1]
    return pieces


def _grid(regions: Regions) -> Boxes:
    grid = np.zeros((len(regions), 4), np.int64)
    grid[:, 2:] = regions["size"][:, ::-1]
    return grid


def _margins(before: int, after: int) -> Boxes:
    return np.array([-before, -before, after, after])


def _within(boxes: Boxes, frames: Boxes) -> Boxes:
    """The frames begin at zero."""
    return np.clip(boxes, 0, frames[:, [2, 3, 2, 3]])


def _in_squares(boxes: Boxes, side: int) -> Boxes:
    return (boxes + _margins(0, side - 1)) // side


def _area(boxes: Boxes) -> Boxes:
    return (boxes[:, 2] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 1])
