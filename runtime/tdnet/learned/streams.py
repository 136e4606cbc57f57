"""These functions run CABAC on the host's threads, between tiles' codes and their streams."""

from collections.abc import Iterable, Mapping, Sequence

from tdnet.bitstream.fields import damaged
from tdnet.bitstream.header import Header
from tdnet.bitstream.tiling import Box, tile_number
from tdnet.learned.interface import Codes, DecodeJob, Streams
from tdnet.model.folder import Model
from tdnet.model.steps import log_step_of
from tdnet.support import timing
from tdnet.support.threads import Workers
from tdnet_kernels._native import DamagedStreamError

_TILES_A_RUN = 4  # parsed in one call, which goes on while another thread holds the GIL


def write_tiles(model: Model, workers: Workers, header: Header, codes: Codes) -> dict[Box, bytes]:
    coder, log_step = model.coder, log_step_of(header.step_code)
    truncation = model.truncation(header.group)
    with timing.stage("cabac"):
        streams = workers.map(
            lambda code: coder.encode(code, log_step, truncation), [*codes.values()]
        )
    return dict(zip(codes, streams, strict=True))


def row_by_row(parts: Iterable[Mapping[Box, bytes]]) -> Streams:
    streams = {(tile.top, tile.left): stream for part in parts for tile, stream in part.items()}
    return [streams[corner] for corner in sorted(streams)]


def read_tiles(
    model: Model, workers: Workers, job: DecodeJob, tiles: Sequence[Box], means_only: bool = False
) -> Codes:
    streams, grid = job.tiles, job.header.grid
    if isinstance(streams, dict):
        return {tile: streams[tile] for tile in tiles}
    coder, log_step = model.coder, log_step_of(job.header.step_code)
    truncation = model.truncation(job.header.group)

    def parse(run: Sequence[Box]) -> Codes:
        sized = [(streams[tile_number(tile, grid)], (tile.height, tile.width)) for tile in run]
        try:
            codes = coder.decode_many(sized, log_step, truncation, means_only)
        except DamagedStreamError as error:
            raise damaged(str(error)) from error
        return dict(zip(run, codes, strict=True))

    count = max(min(workers.available, len(tiles)), -(-len(tiles) // _TILES_A_RUN))
    with timing.stage("cabac"):
        runs = workers.map(parse, [tiles[first::count] for first in range(count)])
    return {tile: code for run in runs for tile, code in run.items()}
