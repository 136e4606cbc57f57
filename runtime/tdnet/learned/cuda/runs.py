"""A batch of a light model's jobs is cut into runs of bounded size, as tables for the kernels.

The host has about 90 microseconds for each small file, so nearly all of this is NumPy's work.
"""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.tiling import STRIDE, sections, tile_number
from tdnet.learned.cuda.planes import DevicePlanes
from tdnet.learned.interface import DecodeJob
from tdnet.model.folder import Model
from tdnet.model.steps import log_step_of
from tdnet_kernels._native import TILE
from tdnet_kernels.cuda.light.jobs import REGION, Regions, choose_tiles, slices_within
from tdnet_kernels.cuda.light.weights import Weights
from tdnet_kernels.cuda.parsed import Channels, GivenTile, TileTable, tile_table
from tdnet_kernels.tiles import MEAN_BLOCK

# A run stays within all of these. A card's parse wants over a thousand tiles at once, a parsed
# stream takes 13 times its size, and pixels for the host need pinned memory.
MOST_TILES = 4096
_MOST_STREAM_BYTES = 24 << 20
_MOST_HOST_BYTES = 96 << 20
SECTION_TILES = 18  # a side, for a picture that is too large for one run; half that for floats


class Run(NamedTuple):
    """A region whose job wants it on the host has no target yet."""

    gpu: int | None  # where all of its jobs want their pixels
    numbers: Sequence[int]  # of each region's job in the batch
    jobs: Sequence[DecodeJob]  # or a section of one, for each region
    regions: Regions
    table: TileTable
    tiles: Sequence[GivenTile]

    def number_with(self, tile: int) -> int:
        return self.numbers[bisect(self.regions["first_tile"], tile) - 1]


def runs_of(jobs: Sequence[DecodeJob], model: Model, weights: Weights) -> Iterator[Run]:
    by_gpu: dict[int | None, list[tuple[int, DecodeJob]]] = defaultdict(list)
    for number, job in enumerate(jobs):
        side = SECTION_TILES // (2 if job.into.dtype.kind == "f" else 1)
        if job.region.area <= (side * TILE * STRIDE) ** 2:
            by_gpu[job.into.gpu].append((number, job))
        else:
            by_gpu[job.into.gpu] += [(number, section) for section in _sections_of(job, side)]
    for gpu, numbered in by_gpu.items():
        numbers, own_jobs = zip(*numbered, strict=True)
        yield from _cut(_one_run(gpu, numbers, own_jobs, model, weights))


def _sections_of(job: DecodeJob, side: int) -> Iterator[DecodeJob]:
    for section in sections(job.region.to_positions(), side):
        region = section.to_pixels().overlap(job.region)
        yield job._replace(region=region, into=job.into[region.within(job.region)])


def _one_run(
    gpu: int | None,
    numbers: Sequence[int],
    jobs: Sequence[DecodeJob],
    model: Model,
    weights: Weights,
) -> Run:
    headers, regions = [job.header for job in jobs], np.zeros(len(jobs), REGION)
    pixels = np.array([(header.height, header.width) for header in headers])
    regions["size"] = -(-pixels // (STRIDE * MEAN_BLOCK)) * MEAN_BLOCK
    regions["step"] = [header.step for header in headers]
    regions["box"] = [(*job.region,) for job in jobs]
    regions["planes"] = [job.into.shape[2] for job in jobs]
    regions["is_signal"] = [job.into.dtype.kind == "f" for job in jobs]
    regions["grouped"] = [header.group is not None for header in headers]
    if gpu is not None:
        targets = [cast(DevicePlanes, job.into) for job in jobs]
        regions["target"] = [target.address for target in targets]
        regions["strides"] = [target.strides for target in targets]

    chosen, manifest = choose_tiles(regions, weights), model.manifest
    channels = Channels(manifest.channels, manifest.base_channels, manifest.mean_planes)
    table = tile_table(chosen.sizes, 0, None, channels)
    for group in {header.group for header in headers} - {None}:
        truncation = model.truncation(group)
        has_it = np.array([header.group == group for header in headers])
        regions["levels_at_maxima"][has_it] = truncation and truncation.levels_at_maxima
        own = has_it[chosen.regions]
        table[own] = tile_table(chosen.sizes[own], 0, truncation, channels)
    log_steps = np.array([log_step_of(header.step_code) for header in headers])
    table["log_step"], table["rows"] = log_steps[chosen.regions], chosen.rows
    numbered = [_numbered_tiles(job) for job in jobs]
    places = zip(chosen.regions.tolist(), chosen.numbers.tolist(), strict=True)
    return Run(gpu, numbers, jobs, regions, table, [numbered[job][tile] for job, tile in places])


def _numbered_tiles(job: DecodeJob) -> Any:
    if not isinstance(job.tiles, dict):
        return job.tiles
    return {tile_number(tile, job.header.grid): code for tile, code in job.tiles.items()}


def _cut(whole: Run) -> Iterator[Run]:
    gpu, numbers, jobs, regions, table, tiles = whole
    firsts: NDArray[np.int64] = np.append(regions["first_tile"], len(tiles))
    stream_bytes = np.add.reduceat(np.fromiter(map(len, tiles), np.int64), firsts[:-1])
    shares = np.maximum(np.diff(firsts) / MOST_TILES, stream_bytes / _MOST_STREAM_BYTES)
    if gpu is None:
        sizes = np.array([math.prod(job.into.shape) * job.into.dtype.itemsize for job in jobs])
        shares = np.maximum(shares, sizes / _MOST_HOST_BYTES)
    for part in slices_within(shares, 1):
        own = slice(firsts[part.start], firsts[part.stop])
        regions["first_tile"][part] -= own.start
        yield Run(gpu, numbers[part], jobs[part], regions[part], table[own], tiles[own])
