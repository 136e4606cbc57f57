"""The refusal of a size or a PSNR names what stands in its way."""

import math

from tdnet.bitstream.container import ALPHA_PARTS, METADATA_PARTS, Container, Part
from tdnet.bitstream.info import bits_per_pixel
from tdnet.errors import TDNetError
from tdnet.images.colour.profiles import unless_redundant

_SHARE_WORTH_NAMING = 0.1  # of the bytes that are too many


def size_refusal(size: int, smallest: Container, length: int) -> TDNetError:
    """`smallest` is the smallest file that was found, which has `length` bytes."""
    sizes = {kind: len(part.data) for kind, part in smallest.parts.items()}
    sizes.pop(Part.OWN_ICC, None)  # nothing leaves it out
    is_profile_needed = Part.ICC in sizes and unless_redundant(smallest.parts[Part.ICC].unpack())
    profile = sizes.pop(Part.ICC) if is_profile_needed else 0
    cures = {
        "--strip the {:,} bytes of its metadata": sum(sizes.get(k, 0) for k in METADATA_PARTS),
        "convert it to sRGB, since its profile takes {:,} bytes": profile,
        "lower --alpha-quality, since its alpha takes {:,} bytes": sum(
            sizes.get(kind, 0) for kind in ALPHA_PARTS
        ),
        "fill in its missing data, which takes {:,} bytes": sizes.get(Part.MARKS, 0),
    }
    least = _SHARE_WORTH_NAMING * (length - size)
    named = "".join(f", or {cure.format(taken)}" for cure, taken in cures.items() if taken > least)
    bpp = bits_per_pixel(length, smallest.header.width, smallest.header.height)
    return TDNetError(
        f"{size:,} bytes is impossible for this picture: the smallest file takes {length:,} bytes "
        f"({bpp:.4g} bpp); ask for at least that{named}."
    )


def psnr_refusal(psnr: float, best: float, can_be_lossless: bool) -> TDNetError:
    but, cure = (" but in a lossless file", ", or for --lossless") if can_be_lossless else ("", "")
    return TDNetError(
        f"{psnr:g} dB is impossible for this picture{but}: the best quality gives "
        f"{math.floor(best * 100) / 100:.2f} dB; ask for at most that{cure}."
    )
