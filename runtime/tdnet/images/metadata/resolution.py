"""This module reads and writes the resolution as EXIF and TIFF state it."""

from dataclasses import replace

from PIL.ExifTags import Base

from tdnet.images.metadata.exif import EMPTY, Directory, ExifBlock
from tdnet.images.metadata.record import Metadata, Resolution

_NO_UNIT, _INCH, _CENTIMETRE = 1, 2, 3
_CENTIMETRES_AN_INCH = 2.54


def resolution_in_exif(exif: bytes) -> Resolution | None:
    block = ExifBlock(exif)
    across, down, unit = (
        block.number(Directory.MAIN, tag)
        for tag in (Base.XResolution, Base.YResolution, Base.ResolutionUnit)
    )
    if across is None or down is None or (unit == _NO_UNIT and across == down):
        return None
    scale = _CENTIMETRES_AN_INCH if unit == _CENTIMETRE else 1
    resolution = Resolution(across * scale, down * scale, per_inch=unit != _NO_UNIT)
    return resolution if resolution.is_sound else None


def with_resolution_in_exif(metadata: Metadata) -> Metadata:
    """Some formats have no other place for it, and the two must never disagree."""
    wanted, stated = metadata.resolution, resolution_in_exif(metadata.exif)
    if wanted is None:
        return metadata
    # PNG counts whole pixels a metre, which leaves up to 0.013 an inch.
    if stated and all(abs(a - b) < 0.02 for a, b in zip(wanted, stated, strict=True)):
        return metadata
    block = ExifBlock(metadata.exif or EMPTY)
    block.set_resolution(wanted.across, wanted.down, _INCH if wanted.per_inch else _NO_UNIT)
    return replace(metadata, exif=bytes(block))


def with_resolution(metadata: Metadata, resolution: Resolution | None) -> Metadata:
    """EXIF follows if it states one."""
    metadata = replace(metadata, resolution=resolution)
    return with_resolution_in_exif(metadata) if resolution_in_exif(metadata.exif) else metadata
