"""Pillow alone reads an ordinary 8-bit TIFF, since tifffile loads slowly and brings imagecodecs."""

import io
from collections.abc import Mapping
from typing import IO, Any, NamedTuple

from PIL import Image, TiffImagePlugin, TiffTags
from PIL.ExifTags import Base

from tdnet.images.reading.samples import Samples, samples_of
from tdnet.limits import Limits

# None, the three of fax machines, LZW, old and new JPEG and deflate; then rarer ones.
PILLOWS_CODECS = {*range(1, 9), 32771, 32773, 32809, 32946, 34925, 50000}
GDAL_NO_DATA, _IMAGE_DEPTH = 42113, 32997
BLOCK_TAGS: tuple[int, ...]
BLOCK_TAGS = Base.InterColorProfile, Base.XMLPacket, Base.IPTCNAA, Base.ImageResources
_YCBCR, _JPEG, _STRAIGHT_ALPHA, _LARGEST_TILE = 6, 7, 2, 1024
# An ordinary page has no other value for any of these.
_USUAL: dict[int, Any] = dict.fromkeys((Base.SubIFDs, Base.DNGVersion, GDAL_NO_DATA, _IMAGE_DEPTH))
_USUAL |= {Base.NewSubfileType: 0, Base.SubfileType: 1, Base.PlanarConfiguration: 1}
_USUAL |= {Base.ExtraSamples: (_STRAIGHT_ALPHA,)}


class Page(NamedTuple):
    """This is what is known of a picture's directory before its pixels are read."""

    tags: Image.Exif
    blocks: Mapping[int, bytes]  # whatever type their tags claim: Photoshop calls IPTC numbers
    odd: Any = None  # tifffile's page, unless it is ordinary
    is_plain: bool = True  # Pillow's image has all that there is
    mask: Any = None  # another of tifffile's, which is set where the picture is opaque


def ordinary_page(file: IO[bytes], limits: Limits) -> Page | None:
    """It is the file's only page. tifffile must judge any other kind of file."""
    found = _first_directory(file)
    if found is None or found.next:
        return None
    found.tagtype |= dict.fromkeys(BLOCK_TAGS, TiffTags.BYTE)  # so that they come as stored
    blocks = {code: found.get(code, b"") for code in BLOCK_TAGS}
    try:
        file.seek(0)
        image = TiffImagePlugin.TiffImageFile(file) if _is_ordinary(found) else None
    except (SyntaxError, OSError, ValueError, TypeError):
        return None
    if image is None or found.get(Base.SamplesPerPixel, 1) != len(image.getbands()):
        return None
    limits.check_size(*image.size)
    tags = Image.Exif()
    tags.endian = found._endian
    tags.load_from_fp(file, found.offset)
    return Page(tags, blocks)


def stored_samples(file: IO[bytes], frame: int = 0) -> Samples:
    """No orientation is applied."""
    image = Image.open(file, formats=["TIFF"])
    image.seek(frame)
    exif = image.getexif()
    if exif.get(Base.Orientation, 1) == 1:
        return samples_of(image, None)
    exif[Base.Orientation] = 1  # or it would be applied on loading
    return samples_of(image.copy(), None)  # only a copy has the right `size`


def _first_directory(file: IO[bytes]) -> TiffImagePlugin.ImageFileDirectory_v2 | None:
    """There is none for a BigTIFF, or for a file so short that Pillow would warn of it."""
    size, _ = file.seek(0, io.SEEK_END), file.seek(0)
    header = file.read(8).ljust(8, b"\0")
    if not header.startswith((b"II*\0", b"MM\0*")):
        return None
    found = TiffImagePlugin.ImageFileDirectory_v2(header)
    file.seek(found.next)
    entries = int.from_bytes(file.read(2), "little" if header.startswith(b"II") else "big")
    if file.seek(found.next) + 2 + 12 * entries + 4 > size:
        return None
    found.load(file)
    return found


def _is_ordinary(tags: Mapping[int, Any]) -> bool:
    compression = tags.get(Base.Compression, 1)
    return (
        all(tags.get(code, usual) == usual for code, usual in _USUAL.items())
        and compression in PILLOWS_CODECS
        and tags.get(Base.SamplesPerPixel, 1) <= 4
        and max(tags.get(Base.BitsPerSample, (1,))) <= 8
        and set(tags.get(Base.SampleFormat, (1,))) == {1}
        and (tags.get(Base.PhotometricInterpretation) != _YCBCR or compression == _JPEG)
        and max(tags.get(Base.ColorMap, (256,))) > 255  # or its colours are meant as bytes
        and max(tags.get(Base.TileWidth, 0), tags.get(Base.TileLength, 0)) <= _LARGEST_TILE
    )
