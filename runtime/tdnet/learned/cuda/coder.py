"""This coder runs the graphs, the Tucker layer and CABAC on one GPU, or on several."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdnet.bitstream.header import Header
from tdnet.bitstream.tiling import Box, sections, tile_number, tiles_touching
from tdnet.errors import TDNetError
from tdnet.images.pixels import BYTES
from tdnet.learned.cuda import schedule
from tdnet.learned.cuda.card import LANES, Card
from tdnet.learned.cuda.planes import DevicePlanes
from tdnet.learned.cuda.pool import LanePool, on_lanes
from tdnet.learned.cuda.runner import OpenRunners
from tdnet.learned.cuda.schedule import BatchLimit, Round, Run, Section, Settings
from tdnet.learned.interface import Codes, DecodeJob, EncodeJob, Streams
from tdnet.learned.streams import row_by_row
from tdnet.model.float_graphs import graph_for
from tdnet.model.folder import Model
from tdnet.model.steps import log_step_of
from tdnet.support import timing
from tdnet.support.attempts import Attempt, attempting, result_of
from tdnet.support.threads import Item, Result, Workers, stop_if_unwanted
from tdnet_kernels.cuda.parsed import GivenTile, TileTable, tile_table
from tdnet_kernels.tiles import TileCode

Refusals = dict[int, TDNetError]  # by a job's place in the call


class _Reading(NamedTuple):
    """A round is ready for a lane. The last three have an item for each tile that it needs."""

    runs: Round
    owners: list[tuple[int, Box]]
    table: TileTable
    tiles: Sequence[GivenTile]


class GpuCoder:
    """`proof` names a graph to run now, while a failure still lets another backend be chosen."""

    def __init__(
        self,
        backend: str,
        runners: OpenRunners,
        model: Model,
        workers: Workers,
        gpus: tuple[int, ...],
        proof: str | None,
    ) -> None:
        self.backend, self.model, self.gpus, self._workers = backend, model, gpus, workers
        self._cards: list[Card] = []
        with ExitStack() as resources:
            for index in gpus:
                self._cards.append(card := Card(runners, model, index, workers))
                resources.callback(card.close)
                if proof:
                    card.prove(proof)
            self._resources = resources.pop_all()
        self._entropy, self._lanes = self._cards[0].entropy, LANES * len(gpus)
        self._pool = LanePool({card.device: card.lanes for card in self._cards})

    def encode(self, jobs: Sequence[EncodeJob]) -> list[Attempt[Streams]]:
        runs, refusals = self._planned(
            jobs, lambda n, job: self._to_encode(n, job, job.header.step)
        )
        if self._entropy.is_quicker_for(schedule.tile_count(runs)):
            rounds = schedule.rounds_of(runs, self._lanes)
            written = self._on_lanes(self._write, rounds, len(rounds))
        else:
            rounds, written = [[run] for run in runs], self._written_on_host(runs)
        streams: list[dict[Box, bytes]] = [{} for _ in jobs]
        with closing(written):
            for each, attempt in zip(rounds, written, strict=True):
                if isinstance(attempt, TDNetError):
                    refusals = _all_refused(each, attempt) | refusals
                    continue
                for (job, tile), stream in zip(_tiles_of(each), attempt, strict=True):
                    streams[job][tile] = stream
        return [refusals.get(job) or row_by_row([tiles]) for job, tiles in enumerate(streams)]

    def analyse(self, job: EncodeJob, step: float) -> Codes:
        runs = schedule.runs_of(self._to_encode(0, job, step), BatchLimit.of(self.model.manifest))
        with closing(self._on_lanes(self._analyse, runs, len(runs))) as analysed:
            codes = [code for attempt in analysed for code in result_of(attempt)]
        return {tile: code for (_, tile), code in zip(_tiles_of(runs), codes, strict=True)}

    def decode(self, jobs: Sequence[DecodeJob]) -> list[Attempt[None]]:
        """If the host parses, it does so for a later round while the device has earlier ones."""
        runs, refusals = self._planned(jobs, self._to_decode)
        rounds = schedule.rounds_of(runs, self._lanes)
        on_host = not self._entropy.is_quicker_for(len(set(_tiles_of(runs))))
        prepared = map(attempting(partial(self._prepared, jobs, on_host)), rounds)
        with closing(self._on_lanes(self._decode, prepared, len(rounds))) as decoded:
            for each, attempt in zip(rounds, decoded, strict=True):
                failed = _all_refused(each, attempt) if isinstance(attempt, TDNetError) else attempt
                refusals = failed | refusals
        return [refusals.get(job) for job in range(len(jobs))]

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any] = BYTES) -> DevicePlanes:
        return DevicePlanes.empty(self._cards[0].device, shape, dtype)

    def close(self) -> None:
        self._resources.close()

    def _planned(
        self, jobs: Sequence[Item], cut: Callable[[int, Item], list[Section]]
    ) -> tuple[list[Run], Refusals]:
        parts: list[Section] = []
        refusals: Refusals = {}
        for index, job in enumerate(jobs):
            try:
                parts += cut(index, job)
            except TDNetError as refusal:
                refusals[index] = refusal
        return schedule.runs_of(parts, BatchLimit.of(self.model.manifest)), refusals

    def _to_encode(self, index: int, job: EncodeJob, step: float) -> list[Section]:
        header, manifest = job.header, self.model.manifest
        self.model.require_graph(graph_for("encoder", job.rgb.dtype))
        settings = self._settings(header, for_encoding=True)._replace(step=step)
        cut = list(sections(header.grid, manifest.section_tiles))
        frames = schedule.of_one_size(cut, manifest.encoder_halo, header.block, header.grid)
        parts = []
        for box, frame in zip(cut, frames, strict=True):
            tiles, region = tiles_touching(box, header.grid), frame.to_pixels()
            rgb = job.rgb[region.within(header.whole)]
            parts.append(Section(index, settings, frame, tiles, region, rgb))
        return parts

    def _to_decode(self, index: int, job: DecodeJob) -> list[Section]:
        header, manifest = job.header, self.model.manifest
        self.model.require_graph(graph_for("decoder", job.into.dtype))
        settings, halo = self._settings(header), manifest.decoder_halo
        cut = list(sections(job.region.to_positions(), manifest.section_tiles))
        frames = schedule.of_one_size(cut, halo, header.block, header.grid)
        parts = []
        for box, frame in zip(cut, frames, strict=True):
            window = box.grown(halo, header.block).overlap(header.grid)
            tiles, region = tiles_touching(window, header.grid), box.to_pixels().overlap(job.region)
            into = job.into[region.within(job.region)]
            parts.append(Section(index, settings, frame, tiles, region, into))
        return parts

    def _settings(self, header: Header, for_encoding: bool = False) -> Settings:
        truncation = self.model.truncation(header.group, for_encoding)
        return Settings(header.step, log_step_of(header.step_code), truncation)

    def _analyse(self, run: Run) -> list[TileCode]:
        with self._pool.lane(run[0].gpu) as lane:
            return lane.analyse(run)

    def _write(self, runs: Round) -> Streams:
        with self._pool.lane(runs[0][0].gpu) as lane:
            return lane.write(runs)

    def _written_on_host(self, runs: Sequence[Run]) -> Generator[Attempt[Streams], None, None]:
        """The threads write a run's tiles while the next runs are on the device."""

        def write(settings: Settings, codes: Sequence[TileCode]) -> Streams:
            coder, (_, log_step, truncation) = self.model.coder, settings
            with timing.stage("cabac"):
                return self._workers.map(lambda c: coder.encode(c, log_step, truncation), codes)

        with closing(self._on_lanes(self._analyse, runs, len(runs))) as analysed:
            for run, codes in zip(runs, analysed, strict=True):
                yield attempting(partial(write, run[0].settings))(codes)

    def _prepared(self, jobs: Sequence[DecodeJob], on_host: bool, runs: Round) -> _Reading:
        """A tile that several sections need is parsed once, down to the last row that any does."""
        needs: dict[int, dict[Box, int]] = defaultdict(dict)
        for section in (section for run in runs for section in run):
            rows = needs[section.job]
            for tile in section.tiles:
                rows[tile] = max(rows.get(tile, 0), section.frame.bottom - tile.top)
        tables, tiles = [], []
        for index, rows in needs.items():
            header, given = jobs[index][:2]
            _, log_step, truncation = self._settings(header)
            sizes = [(tile.height, tile.width) for tile in rows]
            tables.append(table := tile_table(sizes, log_step, truncation, self._entropy.channels))
            if not truncation:  # factors mix all the rows
                table["rows"] = np.minimum([*rows.values()], table["height"])
            tiles += [
                given[tile] if isinstance(given, dict) else given[tile_number(tile, header.grid)]
                for tile in rows
            ]
        table, owners = np.concatenate(tables), [(job, t) for job in needs for t in needs[job]]
        if on_host:
            with timing.stage("cabac"):
                return _Reading(runs, owners, table, self._entropy.parsed_on_host(table, tiles))
        return _Reading(runs, owners, table, tiles)

    def _decode(self, reading: _Reading) -> Refusals:
        runs, owners, table, tiles = reading
        places = {owner: place for place, owner in enumerate(owners)}
        with self._pool.lane(runs[0][0].gpu) as lane:
            parsed, errors = lane.parse(table, tiles)
            refusals = {owners[place][0]: errors[place] for place in reversed(errors)}
            for run in runs:
                stop_if_unwanted()
                if sound := [section for section in run if section.job not in refusals]:
                    lane.synthesise(sound, parsed, [places[each] for each in _tiles_of([sound])])
        return refusals

    def _on_lanes(
        self, work: Callable[[Item], Result], items: Iterable[Attempt[Item]], count: int
    ) -> Generator[Attempt[Result], None, None]:
        return on_lanes(attempting(work), items, self._lanes if count > 1 else 1)


def _tiles_of(runs: Round) -> list[tuple[int, Box]]:
    """Each comes with its job."""
    return [(section.job, tile) for run in runs for section in run for tile in section.tiles]


def _all_refused(runs: Round, refusal: TDNetError) -> Refusals:
    return {section.job: refusal for run in runs for section in run}
