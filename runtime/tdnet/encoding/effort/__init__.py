"""The slow efforts try other roundings against the real decoder and the real coder."""

from tdnet.errors import TDNetError
from tdnet.learned.interface import EncodeJob, LearnedCoder, Streams
from tdnet.model.manifest import Manifest
from tdnet.support.threads import Workers

DEFAULT_EFFORT = 1
_PASSES = {1: 0, 2: 1, 3: 3}


def passes_for(effort: int, manifest: Manifest) -> int:
    if effort not in tuple(_PASSES):
        raise TDNetError(f"there is no effort {effort}; give 1, 2 or 3.")
    if _PASSES[effort] and manifest.effort_measure is None:
        raise TDNetError(
            f"effort {effort} needs the light or compact network with the aligned layer; "
            "leave it out."
        )
    return _PASSES[effort]


def refined_tiles(coder: LearnedCoder, workers: Workers, job: EncodeJob, passes: int) -> Streams:
    from tdnet.encoding.effort.looks import LooksRefiner
    from tdnet.encoding.effort.psnr import PsnrRefiner

    refiner = LooksRefiner if coder.model.manifest.effort_measure == "looks" else PsnrRefiner
    return refiner(coder, workers, job).encode(passes)
