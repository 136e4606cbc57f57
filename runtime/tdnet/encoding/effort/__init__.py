"""The slow efforts: passes that try other roundings against the real decoder and the real coder."""

from tdnet.bitstream.header import Header
from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels
from tdnet.learned.pipeline import Pipeline
from tdnet.model.manifest import Manifest

DEFAULT_EFFORT = 1
_PASSES = {1: 0, 2: 1, 3: 3}


def passes_for(effort: int, manifest: Manifest) -> int:
    if effort not in tuple(_PASSES):
        raise TDNetError(f"there is no effort {effort}; give 1, 2 or 3.")
    if _PASSES[effort] and (manifest.arch == "paper" or manifest.layer == "paper"):
        raise TDNetError(
            f"effort {effort} needs the light or compact network with the aligned layer; "
            "leave it out."
        )
    return _PASSES[effort]


def encode_with_passes(pipeline: Pipeline, rgb: Pixels, header: Header, passes: int) -> list[bytes]:
    """The tiles' streams. A light network aims at looks, and a compact one at PSNR."""
    if not passes:
        return pipeline.encode(rgb, header)
    from tdnet.encoding.effort.looks import LooksRefiner
    from tdnet.encoding.effort.psnr import PsnrRefiner

    refiner = LooksRefiner if pipeline.model.is_light else PsnrRefiner
    return refiner(pipeline, rgb, header).encode(passes)
