"""This module keeps true what metadata says of the picture's orientation and size."""

from dataclasses import replace

from PIL.ExifTags import Base

from tdnet.images.metadata import xmp
from tdnet.images.metadata.embedded import without_pictures
from tdnet.images.metadata.exif import Directory, ExifBlock
from tdnet.images.metadata.move import SIDEWAYS, UPRIGHT, Move, Size
from tdnet.images.metadata.positions import with_positions_moved
from tdnet.images.metadata.record import Metadata

_EXIF_SIZES = (
    (Directory.PHOTO, Base.ExifImageWidth, Base.ExifImageHeight),
    (Directory.MAIN, Base.ImageWidth, Base.ImageLength),
    (Directory.INTEROP, Base.RelatedImageWidth, Base.RelatedImageLength),
)
_EXIF_RESOLUTIONS = (
    (Directory.MAIN, Base.XResolution, Base.YResolution),
    (Directory.PHOTO, Base.FocalPlaneXResolution, Base.FocalPlaneYResolution),
)
_XMP_SIZES = (
    ("exif:PixelXDimension", "exif:PixelYDimension"),
    ("tiff:ImageWidth", "tiff:ImageLength"),
)
_XMP_RESOLUTIONS = (
    ("tiff:XResolution", "tiff:YResolution"),
    ("exif:FocalPlaneXResolution", "exif:FocalPlaneYResolution"),
)
_PANORAMA_PIXELS = (
    ("GPano:FullPanoWidthPixels", "GPano:FullPanoHeightPixels"),
    ("GPano:CroppedAreaImageWidthPixels", "GPano:CroppedAreaImageHeightPixels"),
    ("GPano:CroppedAreaLeftPixels", "GPano:CroppedAreaTopPixels"),
)
# The second of each is the wrong place for it, where some programs put it all the same.
_ORIENTED_DIRECTORIES = (Directory.MAIN, Directory.PHOTO)
_XMP_ORIENTATIONS = ("tiff:Orientation", "exif:Orientation")


def stated_orientation(metadata: Metadata) -> int | None:
    """An orientation runs from 1 to 8. EXIF's wins over XMP's."""
    exif = ExifBlock(metadata.exif)
    stated = [exif.number(directory, Base.Orientation) for directory in _ORIENTED_DIRECTORIES]
    stated += [_xmp_number(metadata.xmp, name) for name in _XMP_ORIENTATIONS]
    return next((int(number) for number in stated if number and number in range(1, 9)), None)


def stated_size(metadata: Metadata) -> Size | None:
    exif = ExifBlock(metadata.exif)
    pairs = [[exif.number(directory, tag) for tag in tags] for directory, *tags in _EXIF_SIZES]
    pairs += [[_xmp_number(metadata.xmp, name) for name in names] for names in _XMP_SIZES]
    for width, height in pairs:
        if width and height and 1 <= width < 2**32 and 1 <= height < 2**32:
            return int(width), int(height)
    return None


def upright(metadata: Metadata, size: Size, applied: int) -> Metadata:
    """The pixels have this size now that the orientation `applied` has turned them."""
    was_turned_earlier = size[0] != size[1] and stated_size(metadata) == size[::-1]
    if applied != UPRIGHT or was_turned_earlier or stated_orientation(metadata) not in (None, 1):
        stored = (size[1], size[0]) if applied in SIDEWAYS else size
        metadata = _moved(metadata, Move(stored, size, applied))
    if applied in SIDEWAYS:
        metadata = _with_resolutions_exchanged(metadata)
    return without_orientation(metadata)


def without_orientation(metadata: Metadata) -> Metadata:
    exif, packet = ExifBlock(metadata.exif), metadata.xmp
    for directory in _ORIENTED_DIRECTORIES:
        if exif.number(directory, Base.Orientation) != UPRIGHT:
            exif.replace_number(directory, Base.Orientation, UPRIGHT)
    for name in _XMP_ORIENTATIONS:
        packet = xmp.with_value(packet, name, b"1")
    return replace(metadata, exif=bytes(exif), xmp=packet)


def of_a_part(metadata: Metadata, move: Move) -> Metadata:
    """A region or a smaller copy keeps no embedded picture, which would show what was lost."""
    metadata = _moved(without_pictures(metadata), move)
    return metadata if move.shrunk == (1, 1) else _with_larger_pixels(metadata, move.shrunk)


def _moved(metadata: Metadata, move: Move) -> Metadata:
    metadata, size = with_positions_moved(metadata, move), move.after
    exif, packet = ExifBlock(metadata.exif), metadata.xmp
    for directory, *tags in _EXIF_SIZES:
        for tag, side in zip(tags, size, strict=True):
            exif.replace_number(directory, tag, side)
    for names in _XMP_SIZES:
        for name, side in zip(names, size, strict=True):
            packet = xmp.with_value(packet, name, b"%d" % side)
    return replace(metadata, exif=bytes(exif), xmp=packet)


def _with_resolutions_exchanged(metadata: Metadata) -> Metadata:
    exif, packet, resolution = ExifBlock(metadata.exif), metadata.xmp, metadata.resolution
    for directory, *tags in _EXIF_RESOLUTIONS:
        exif.swap(directory, *tags)
    for first, second in _XMP_RESOLUTIONS:
        across, down = xmp.value(packet, first), xmp.value(packet, second)
        if across and down:
            packet = xmp.with_value(xmp.with_value(packet, first, down), second, across)
    if resolution:
        resolution = resolution._replace(across=resolution.down, down=resolution.across)
    return replace(metadata, exif=bytes(exif), xmp=packet, resolution=resolution)


def _with_larger_pixels(metadata: Metadata, shrunk: tuple[float, float]) -> Metadata:
    """The picture keeps its size on paper, on the camera's sensor and on a panorama's sphere."""
    exif, packet, stated = ExifBlock(metadata.exif), metadata.xmp, metadata.resolution
    for axis, times in enumerate(shrunk):
        for directory, *tags in _EXIF_RESOLUTIONS:
            exif.divide_fraction(directory, tags[axis], times)
            plain = exif.numbers(directory, tags[axis])  # as Pillow writes them
            exif.replace_numbers(directory, tags[axis], [number / times for number in plain])
        for names in _XMP_RESOLUTIONS:
            if number := _xmp_number(packet, names[axis]):
                packet = xmp.with_value(packet, names[axis], b"%.0f/1000" % (1000 * number / times))
        for names in _PANORAMA_PIXELS:
            if number := _xmp_number(packet, names[axis]):
                packet = xmp.with_value(packet, names[axis], b"%.0f" % (number / times))
    if stated and stated.per_inch:
        stated = stated._replace(across=stated.across / shrunk[0], down=stated.down / shrunk[1])
    return replace(metadata, exif=bytes(exif), xmp=packet, resolution=stated)


def _xmp_number(packet: bytes, name: str) -> float | None:
    above, _, below = (xmp.value(packet, name) or b"").partition(b"/")
    try:
        return float(above) / float(below or 1)
    except (ValueError, ZeroDivisionError):
        return None
