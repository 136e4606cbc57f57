"""This module reads what a .tdn file says about itself."""

from dataclasses import dataclass
from typing import Any

from tdnet.bitstream.container import ALPHA_PARTS, METADATA_PARTS, Container, Part, unpack
from tdnet.bitstream.exact_layer import read_pieces
from tdnet.bitstream.header import step_of
from tdnet.bitstream.modes import image_mode
from tdnet.bitstream.source import TdnFile, tdn_bytes
from tdnet.limits import DEFAULT_LIMITS, Limits


@dataclass(frozen=True)
class Info:
    width: int
    height: int
    mode: str  # of the decoded PIL image: L, LA, RGB or RGBA, or any 8-bit one if lossless
    size: int  # bytes
    bpp: float
    version: int
    model_id: str
    step: float
    group: int | None  # this and the next two are None at full rank
    ranks: tuple[int, int, int] | None
    chunks: int | None
    tiles: int
    metadata: tuple[str, ...]  # the parts' names in lower case, such as "icc" and "exif"
    exact: float = 0.0  # the share of the pixels, from 0 to 1, that the exact layer holds
    lossless: bool = False  # if not, near colours may have been merged even in the exact layer
    colour_factor: bool = False  # whether a matrix turns the decoded colours, as to keep them grey
    bits: int = 8  # of a sample, as the source stated them
    dtype: str = "uint8"  # of `decode_array` at full depth
    range: tuple[float, float] = (0, 255)  # of the values, apart from marks
    hdr: str | None = None  # "PQ", "HLG", or "linear" for light that goes beyond white


def info(data: TdnFile, *, limits: Limits = DEFAULT_LIMITS) -> Info:
    """It checks a .tdn file's checksum and reads its header. No model is loaded."""
    data = tdn_bytes(data)
    container = unpack(data, limits)
    header = container.header
    if container.parts.keys() & ALPHA_PARTS:  # only alpha and depth load NumPy
        from tdnet.bitstream.alpha import check_alpha

        check_alpha(container, limits)
    pieces = read_pieces(container, Part.EXACT) if Part.EXACT in container.parts else []
    group, ranks, chunks = header.group or (None, None, None)
    return Info(
        width=header.width,
        height=header.height,
        mode=image_mode(container),
        size=len(data),
        bpp=bits_per_pixel(len(data), header.width, header.height),
        version=header.version,
        model_id=header.model_id,
        step=step_of(header.step_code),
        group=group,
        ranks=ranks,
        chunks=chunks,
        tiles=len(container.tiles),
        metadata=tuple(
            kind.name.lower()
            for kind in (*METADATA_PARTS, Part.GAIN_MAP)
            if kind in container.parts
        ),
        exact=sum(piece.held for piece in pieces) / (header.width * header.height),
        lossless=header.lossless,
        colour_factor=header.colours is not None,
        **(_of_depth(container) if Part.DEPTH in container.parts else {}),
    )


def _of_depth(container: Container) -> dict[str, Any]:
    from tdnet.bitstream.depth import HDR_NAMES, LINEAR, stated_depth

    depth = stated_depth(container)
    assert depth is not None
    is_bright = depth.transfer == LINEAR and depth.high > depth.white
    hdr = "linear" if is_bright else HDR_NAMES.get(depth.transfer)
    ends = depth.low, depth.high
    return {"bits": depth.bits, "dtype": depth.dtype.name, "range": ends, "hdr": hdr}


def bits_per_pixel(file_size: int, width: int, height: int) -> float:
    return 8 * file_size / (width * height)
