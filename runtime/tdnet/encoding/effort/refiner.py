"""What the two ways of rounding again have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TypeAlias

from tdnet.bitstream.header import Header, step_of
from tdnet.bitstream.tiling import Box
from tdnet.images.pixels import Pixels
from tdnet.learned.pipeline import Pipeline
from tdnet.model.steps import log_step_of
from tdnet_kernels.tiles import TileCode, Truncation

Codes: TypeAlias = dict[Box, TileCode]


class Refiner(ABC):
    """Encodes one picture at one step."""

    def __init__(self, pipeline: Pipeline, rgb: Pixels, header: Header) -> None:
        self.pipeline, self.rgb, self.header = pipeline, rgb, header
        self.whole = Box(0, 0, header.width, header.height)
        self.step, self.log_step = step_of(header.step_code), log_step_of(header.step_code)
        self.truncation = pipeline.model.truncation(header.group)
        self._decoded: tuple[Codes, dict[Box, Pixels]] = {}, {}

    @abstractmethod
    def error_bits(self, codes: Codes) -> float:
        """The decoded picture's error by the tune's measure, as the bits that it is worth."""

    @abstractmethod
    def proposals(self, codes: Codes, number: int) -> Iterator[Codes]:
        """Other symbols in pass `number`, each with more bits and less error than the last."""

    def encode(self, passes: int) -> list[bytes]:
        """A pass counts only if it leaves no more error than the plain encode, and if it pays."""
        codes = self.analyse(self.rgb, self.header, self.step, self.truncation)
        best, plain_error = self.pipeline.write(codes, self.header), self.error_bits(codes)
        lowest = _bits(best) + plain_error
        for number in range(passes):
            for proposal in self.proposals(codes, number):
                if (error := self.error_bits(proposal)) <= plain_error:
                    codes, streams = proposal, self.pipeline.write(proposal, self.header)
                    if _bits(streams) + error < lowest:
                        best, lowest = streams, _bits(streams) + error
                    break
        return best

    def decoded(self, codes: Codes, region: Box) -> Pixels:
        """The last codes' pixels are kept, since the next pass starts from those."""
        if codes is not self._decoded[0]:
            self._decoded = codes, {}
        regions = self._decoded[1]
        if region not in regions:
            regions[region] = self.pipeline.synthesise(codes, self.header, region)
        return regions[region]

    def analyse(
        self, rgb: Pixels, header: Header, step: float, truncation: Truncation | None
    ) -> Codes:
        return self.pipeline.map_tiles(rgb, header, step, truncation, lambda _, code: code)


def _bits(streams: list[bytes]) -> int:
    return 8 * sum(map(len, streams))
