"""This module moves what metadata says of places in the picture: faces, the subject and a map."""

import math
import re
from dataclasses import replace

from PIL.ExifTags import Base

from tdnet.errors import notify
from tdnet.images.metadata.exif import Directory, ExifBlock
from tdnet.images.metadata.move import UPRIGHT, Move
from tdnet.images.metadata.record import Metadata
from tdnet.images.notices import listed

_SCALE, _TIE_POINTS, _MATRIX, _GEO_KEYS, _CAMERA_MODEL = 33550, 33922, 34264, 34735, 50844
GEOTIFF_TAGS = {_SCALE, 33920, _TIE_POINTS, _MATRIX, _GEO_KEYS, 34736, 34737, _CAMERA_MODEL}
_PIXEL_IS_POINT = [1025, 0, 1, 2]  # a GeoKey which says that pixels are counted at their centres
_POSITIONS_IN_XMP = re.compile(rb":Region|:ImageRegion|GPano:|exif:Subject(?:Area|Location)")


def with_positions_moved(metadata: Metadata, move: Move) -> Metadata:
    """What cannot be moved is left out, and named."""
    exif, packet = ExifBlock(metadata.exif), metadata.xmp
    lost = _move_map(exif, move)
    for tag in (Base.SubjectLocation, 0x9214):  # the second is SubjectArea
        _move_subject(exif, tag, move)
    if _POSITIONS_IN_XMP.search(packet):
        from tdnet.images.metadata.regions import with_regions_moved

        packet = with_regions_moved(packet, move, lost)
    if lost:
        notify(f"its {listed(lost)} could not follow the pixels, and had to be left out.")
    return replace(metadata, exif=bytes(exif), xmp=packet)


def _move_subject(exif: ExifBlock, tag: int, move: Move) -> None:
    """A subject is a point, a circle or a rectangle, by its count of numbers."""
    numbers = exif.numbers(Directory.PHOTO, tag)
    if 2 <= len(numbers) <= 4 and all(map(math.isfinite, numbers)):
        sides = numbers[2:] or [0]
        if moved := move.area(numbers[0], numbers[1], sides[0], sides[-1]):
            exif.replace_numbers(Directory.PHOTO, tag, moved[: len(numbers)])
        else:
            exif.remove(Directory.PHOTO, {tag})


def _move_map(exif: ExifBlock, move: Move) -> list[str]:
    main = Directory.MAIN
    present = exif.tags(main) & GEOTIFF_TAGS
    if not present or (move.before == move.after and move.orientation == UPRIGHT):
        return []
    scale, ties, matrix, keys = (
        exif.numbers(main, tag) for tag in (_SCALE, _TIE_POINTS, _MATRIX, _GEO_KEYS)
    )
    is_sound = len(scale) in (0, 2, 3) and len(ties) % 6 == 0 and len(matrix) in (0, 16)
    is_sound &= all(isinstance(number, float) for number in (*scale, *ties, *matrix))
    is_understood = is_sound and (ties or matrix) and not present & {_CAMERA_MODEL, 33920}
    if move.orientation != UPRIGHT or not is_understood:
        exif.remove(main, GEOTIFF_TAGS)
        return ["place on a map"]
    at_centres = any(keys[n : n + 4] == _PIXEL_IS_POINT for n in range(4, len(keys), 4))
    across, down = move.shrunk
    left = move.origin[0] + at_centres * (across - 1) / 2
    top = move.origin[1] + at_centres * (down - 1) / 2
    for n in range(0, len(ties), 6):  # a column, a row and a layer, and then their place on the map
        ties[n : n + 2] = (ties[n] - left) / across, (ties[n + 1] - top) / down
    scale[:2] = [step * times for step, times in zip(scale, move.shrunk, strict=False)]
    if scale and len(ties) == 6:  # many readers take it that the point is the corner
        ties = [0, 0, ties[2], ties[3] - ties[0] * scale[0], ties[4] + ties[1] * scale[1], ties[5]]
    for n in range(0, len(matrix), 4):
        matrix[n + 3] += matrix[n] * left + matrix[n + 1] * top
        matrix[n : n + 2] = matrix[n] * across, matrix[n + 1] * down
    for tag, numbers in ((_SCALE, scale), (_TIE_POINTS, ties), (_MATRIX, matrix)):
        exif.replace_numbers(main, tag, numbers)
    return []
