"""The two ways of rounding again have this in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from tdnet.bitstream.tiling import Box
from tdnet.images.pixels import Pixels
from tdnet.images.planes import HostPlanes
from tdnet.learned.interface import Codes, DecodeJob, EncodeJob, LearnedCoder, Streams
from tdnet.learned.streams import row_by_row, write_tiles
from tdnet.model.steps import log_step_of
from tdnet.support.attempts import result_of
from tdnet.support.threads import Workers


class Refiner(ABC):
    """It encodes one picture at one step."""

    def __init__(self, coder: LearnedCoder, workers: Workers, job: EncodeJob) -> None:
        self.model, self.header, self.rgb = coder.model, job.header, job.rgb.to_host()
        self.whole, self.step = job.header.whole, job.header.step
        self.log_step = log_step_of(job.header.step_code)
        self.truncation = coder.model.truncation(job.header.group)
        self._coder, self._workers, self._job = coder, workers, job

    @abstractmethod
    def error_bits(self, codes: Codes) -> float:
        """The decoded picture's error, by the model's measure, is worth this many bits."""

    @abstractmethod
    def proposals(self, codes: Codes, number: int) -> Iterator[Codes]:
        """Each proposal of pass `number` has more bits and less error than the last."""

    def encode(self, passes: int) -> Streams:
        """A pass counts only if it leaves no more error than the plain encode, and if it pays."""
        codes = self._coder.analyse(self._job, self.step)
        best, plain_error = self._written(codes), self.error_bits(codes)
        lowest = _bits(best) + plain_error
        for number in range(passes):
            for proposal in self.proposals(codes, number):
                if (error := self.error_bits(proposal)) <= plain_error:
                    codes, streams = proposal, self._written(proposal)
                    if _bits(streams) + error < lowest:
                        best, lowest = streams, _bits(streams) + error
                    break
        return best

    def decoded(self, codes: Codes, region: Box) -> Pixels:
        rgb = HostPlanes.empty((region.height, region.width, 3), self.rgb.dtype)
        result_of(*self._coder.decode([DecodeJob(self.header, codes, region, rgb)]))
        return rgb.to_host()

    def at_full_rank(self, step: float, rgb: Pixels | None = None) -> Codes:
        """The codes are the picture's, unless other pixels are given."""
        planes = self._job.rgb if rgb is None else HostPlanes(rgb)
        return self._coder.analyse(EncodeJob(self.header._replace(group=None), planes), step)

    def _written(self, codes: Codes) -> Streams:
        return row_by_row([write_tiles(self.model, self._workers, self.header, codes)])


def _bits(streams: Streams) -> int:
    return 8 * sum(map(len, streams))
