"""This coder runs the graphs and the Tucker layer on one GPU, or on several."""

import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING

from tdnet.bitstream.tiling import sections, tiles_touching
from tdnet.images.planes import Planes
from tdnet.learned.cuda import overlap
from tdnet.learned.cuda.card import LANES, Card
from tdnet.learned.cuda.planes import DevicePlanes
from tdnet.learned.cuda.runner import OpenRunners
from tdnet.learned.interface import Codes, DecodeJob, EncodeJob, Streams
from tdnet.learned.streams import read_tiles, row_by_row, write_tiles
from tdnet.model.folder import Model
from tdnet.support.attempts import Attempt, attempting
from tdnet.support.threads import Workers

if TYPE_CHECKING:
    from tdnet.learned.cuda.lane import Lane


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
                self._cards.append(card := Card(runners, model, index))
                resources.callback(card.close)
                if proof:
                    card.prove(proof)
            self._resources = resources.pop_all()
        self._calls = dict.fromkeys(self._cards, 0)  # under way or waiting
        self._choosing = threading.Lock()

    def encode(self, jobs: Sequence[EncodeJob]) -> list[Attempt[Streams]]:
        return self._workers.map(attempting(self._encode), jobs)

    def analyse(self, job: EncodeJob, step: float) -> Codes:
        return {tile: code for part in self._analysed(job, step) for tile, code in part.items()}

    def decode(self, jobs: Sequence[DecodeJob]) -> list[Attempt[None]]:
        return self._workers.map(attempting(self._decode), jobs)

    def empty(self, shape: tuple[int, ...]) -> DevicePlanes:
        return DevicePlanes.empty(self._cards[0].device, shape)

    def close(self) -> None:
        self._resources.close()

    def _encode(self, job: EncodeJob) -> Streams:
        """The threads write a section's tiles while the next sections are on the device."""
        with closing(self._analysed(job, job.header.step)) as parts:
            write = partial(write_tiles, self.model, self._workers, job.header)
            return row_by_row(map(write, parts))

    def _analysed(self, job: EncodeJob, step: float) -> Generator[Codes, None, None]:
        header, manifest = job.header, self.model.manifest
        truncation = self.model.truncation(header.group, for_encoding=True)
        cut = list(sections(header.grid, manifest.section_tiles))
        windows = overlap.of_one_size(cut, manifest.encoder_halo, header.block, header.grid)

        def analyse(index: int) -> Codes:
            window, tiles = windows[index], tiles_touching(cut[index], header.grid)
            rgb = job.rgb[window.to_pixels().within(header.whole)]
            with self._lane("encoder", rgb) as lane:
                codes = lane.analyse(rgb, window, tiles, step, truncation)
            return dict(zip(tiles, codes, strict=True))

        if len(cut) == 1:
            yield analyse(0)
        else:
            yield from overlap.on_device(analyse, range(len(cut)), LANES * len(self.gpus))

    def _decode(self, job: DecodeJob) -> None:
        """Later sections are parsed while earlier ones are on the device."""
        header, manifest = job.header, self.model.manifest
        truncation, halo = self.model.truncation(header.group), manifest.decoder_halo
        cut = list(sections(job.region.to_positions(), manifest.section_tiles))
        windows = [box.grown(halo, header.block).overlap(header.grid) for box in cut]
        frames = overlap.of_one_size(cut, halo, header.block, header.grid)

        def decode_section(task: tuple[int, Codes]) -> None:
            index, codes = task
            needed = overlap.within_window(codes, windows[index])
            region = cut[index].to_pixels().overlap(job.region)
            into = job.into[region.within(job.region)]
            with self._lane("decoder", into) as lane:
                lane.synthesise(needed, frames[index], header.step, truncation, region, into)

        needs = [tiles_touching(window, header.grid) for window in windows]
        read = partial(read_tiles, self.model, self._workers, job)
        if len(cut) == 1:
            decode_section((0, read(needs[0])))
        else:
            tasks = enumerate(overlap.codes_by_section(needs, read, self._workers))
            list(overlap.on_device(decode_section, tasks, LANES * len(self.gpus)))

    @contextmanager
    def _lane(self, graph: str, planes: Planes) -> Iterator["Lane"]:
        """It is on the planes' own card, or else on the least busy one."""
        cards = [card for card in self._cards if planes.gpu in (None, card.device.index)]
        with self._choosing:
            card = min(cards, key=self._calls.__getitem__)
            self._calls[card] += 1
        try:
            with card.lane(graph) as lane:
                yield lane
        finally:
            with self._choosing:
                self._calls[card] -= 1
