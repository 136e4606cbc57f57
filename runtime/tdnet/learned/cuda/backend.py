"""The tensorrt and cuda backends, on one card or on several."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from tdnet.bitstream.tiling import Box
from tdnet.images.pixels import Pixels
from tdnet.learned.base import Destination
from tdnet.learned.cuda.arrays import DeviceArray
from tdnet.learned.cuda.card import LANES, Card
from tdnet.learned.cuda.pixels import DevicePixels
from tdnet.learned.cuda.runner import OpenRunners
from tdnet.model.folder import Model
from tdnet_kernels.tiles import TileCode, Truncation

if TYPE_CHECKING:
    from tdnet.learned.cuda.lane import Lane


class GpuBackend:
    """`proof` names a graph to run now, while a failure still lets another backend be chosen."""

    def __init__(
        self,
        name: str,
        runners: OpenRunners,
        model: Model,
        indices: Sequence[int],
        proof: str | None,
    ) -> None:
        self.name = name
        self.lanes = LANES * len(indices)
        self._cards: list[Card] = []
        with ExitStack() as resources:
            for index in indices:
                self._cards.append(card := Card(runners, model, index))
                resources.callback(card.close)
                if proof:
                    card.prove(proof)
            self._resources = resources.pop_all()
        self.devices = [card.device for card in self._cards]
        self._calls = dict.fromkeys(self._cards, 0)  # under way or waiting
        self._choosing = threading.Lock()

    def analyse(
        self,
        pixels: Pixels,
        window: Box,
        tiles: Sequence[Box],
        step: float,
        truncation: Truncation | None,
        colours: bytes | None = None,
    ) -> list[TileCode]:
        view = pixels.view if isinstance(pixels, DevicePixels) else None
        with self._lane("encoder", self._cards_with(pixels) if view else self._cards) as lane:
            return lane.analyse(view or pixels, window, tiles, step, truncation, colours)

    def holds(self, pixels: object) -> bool:
        return bool(self._cards_with(pixels))

    def prepare_to_synthesise(self) -> None:
        """Nothing: which lane will load the graph is not yet known."""

    def synthesise(
        self,
        codes: Mapping[Box, TileCode],
        window: Box,
        step: float,
        truncation: Truncation | None,
        colours: bytes | None = None,
    ) -> Pixels:
        with self._lane("decoder", self._cards) as lane:
            lane.synthesise(codes, window, step, truncation, colours)
            return lane.pixels()

    def synthesise_into(
        self,
        destination: Destination,
        codes: Mapping[Box, TileCode],
        window: Box,
        step: float,
        truncation: Truncation | None,
        colours: bytes | None = None,
    ) -> None:
        with self._lane("decoder", self._cards[:1]) as lane:
            lane.synthesise(codes, window, step, truncation, colours, destination)

    def empty(self, shape: tuple[int, ...]) -> DeviceArray:
        return DeviceArray(self.devices[0], shape)

    def close(self) -> None:
        self._resources.close()

    def _cards_with(self, pixels: object) -> list[Card]:
        index = pixels.view.device.index if isinstance(pixels, DevicePixels) else None
        return [card for card in self._cards if card.device.index == index]

    @contextmanager
    def _lane(self, graph: str, cards: Sequence[Card]) -> Iterator["Lane"]:
        """Of the least busy among these cards."""
        with self._choosing:
            card = min(cards, key=self._calls.__getitem__)
            self._calls[card] += 1
        try:
            with card.lane(graph) as lane:
                yield lane
        finally:
            with self._choosing:
                self._calls[card] -= 1
