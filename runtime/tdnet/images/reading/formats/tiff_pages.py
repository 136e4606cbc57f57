"""This module finds which of a TIFF's directories is the picture, and reads it with tifffile."""

import logging
from typing import IO, Any

from PIL import Image
from PIL.ExifTags import Base
from PIL.TiffImagePlugin import IFDRational
from tifffile import DATATYPE, PHOTOMETRIC, TiffFile, TiffPage

from tdnet.errors import TDNetError, notify
from tdnet.images.metadata.tiff_tags import STORAGE_TAGS
from tdnet.images.reading.formats import tiff_samples
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.tiff_ordinary import BLOCK_TAGS, Page
from tdnet.images.reading.frames import check_frame, several_frames
from tdnet.limits import Limits

_CANON_RAW_MARK = b"CR\x02"  # after the TIFF header
_RAW = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
_MOST_CHANNELS = 16  # at the limit on pixels; more only of a smaller picture

# Without a handler its remarks on odd files would be printed.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def page_to_encode(file: IO[bytes], frame: int | None, limits: Limits, facts: FileFacts) -> Page:
    tiff = _open(file)
    page = _chosen_page(tiff, frame)
    _check_size(page, limits)
    tiff_samples.refuse_bands(page)
    # A picture below its thumbnail leaves the metadata to that.
    described = _described(page, tiff.pages[page.treeindex[0]].aspage(), file, facts)
    return described._replace(mask=_mask_of(page, tiff) if frame is None else None)


def page_of_an_image(file: IO[bytes], frame: int, limits: Limits, facts: FileFacts) -> Page:
    page = _page_shown(_open(file), frame)
    _check_size(page, limits)
    if unused := tiff_samples.unused_channels(page):  # Pillow shows the image without them
        facts.lost_pictures.append(f"last {unused} of {page.samplesperpixel} channels")
    return _described(page, page, file, facts)


def _described(page: TiffPage, owner: TiffPage, file: IO[bytes], facts: FileFacts) -> Page:
    blocks = {code: _raw(owner, code) for code in BLOCK_TAGS}
    if profile := _raw(page, Base.InterColorProfile):
        blocks[Base.InterColorProfile] = profile
    return Page(_tags(owner, file, facts), blocks, page, tiff_samples.is_plain(page))


def _chosen_page(tiff: TiffFile, frame: int | None) -> TiffPage:
    if frame is not None:
        check_frame(frame, len(tiff.pages))
        chosen = tiff.pages[frame].aspage()
        if chosen.photometric in _RAW:
            raise _raw_refusal()
        return _page_shown(tiff, frame) if _is_raw(tiff, [chosen]) else _at_full_size(chosen)
    pages = _pages(tiff.pages)
    if not pages:
        raise TDNetError("this TIFF holds no picture, or is cut short; check the file.")
    if _is_raw(tiff, pages):
        raise _raw_refusal()
    pictures = [page for page in pages if not page.is_reduced and not page.is_mask]
    if len(pictures) > 1:
        raise several_frames("TIFF", len(pages))
    chosen = _at_full_size(pictures[0] if pictures else max(pages, key=_area))
    if chosen.is_reduced:
        notify("the file marks its only picture as a thumbnail of another.")
    return chosen


def _mask_of(page: TiffPage, tiff: TiffFile) -> TiffPage | None:
    """A map may mark its missing data with a mask, which a deep picture keeps as its alpha."""
    masks = [other for other in _pages(tiff.pages) if other.is_mask]
    if tiff_samples.bits_of(page) > 8 and not page.extrasamples:
        for mask in masks:
            if mask.shape == (page.imagelength, page.imagewidth) and mask.bitspersample == 1:
                return mask
    if masks:
        notify("its transparency mask was left out.")
    return None


def _page_shown(tiff: TiffFile, frame: int) -> TiffPage:
    """This is the very page that an open image shows, even if it is a thumbnail."""
    page = tiff.pages[frame].aspage()
    if _is_raw(tiff, [page]):
        notify("the image is a camera raw file's preview, not its photograph.")
    elif _at_full_size(page) is not page or (page.is_reduced and frame == 0):
        notify("the image is its file's thumbnail; give the file itself for the whole picture.")
    return page


def _pages(listed: Any) -> list[TiffPage]:
    return [page.aspage() for page in listed or ()]


def _area(page: TiffPage) -> int:
    return page.imagewidth * page.imagelength


def _at_full_size(page: TiffPage) -> TiffPage:
    return max([page, *(sub for sub in _pages(page.pages) if not sub.is_mask)], key=_area)


def _is_raw(tiff: TiffFile, pages: list[TiffPage]) -> bool:
    tiff.filehandle.seek(8)
    if tiff.filehandle.read(len(_CANON_RAW_MARK)) == _CANON_RAW_MARK:
        return True
    inner = [sub for page in pages for sub in _pages(page.pages)]
    return any(page.photometric in _RAW or Base.DNGVersion in page.tags for page in pages + inner)


def _raw_refusal() -> TDNetError:
    return TDNetError(
        "this is a camera raw file, of which only a thumbnail or preview can be read; "
        "develop it to a TIFF or PNG first."
    )


def _open(file: IO[bytes]) -> TiffFile:
    file.seek(0)
    # Without these, it would take a microscope's or a scanner's file for one stack.
    return TiffFile(file, name="picture.tif", is_ome=False, is_lsm=False, is_scanimage=False)


def _check_size(page: TiffPage, limits: Limits) -> None:
    limits.check_size(page.imagewidth, page.imagelength)
    pixels = max(page.imagewidth * page.imagelength, page.tilewidth * page.tilelength)
    if pixels * max(page.samplesperpixel / _MOST_CHANNELS, 1) > max(limits.max_pixels, 1 << 20):
        raise TDNetError(
            "the picture's channels or tiles are past the limit on pixels; "
            "raise --max-pixels (Limits.max_pixels) if you trust it."
        )


def _tags(page: TiffPage, file: IO[bytes], facts: FileFacts) -> Image.Exif:
    tags = Image.Exif()
    if tiff_samples.is_beyond_pillow(page):
        for tag in page.tags.values():
            if tag.dtype == DATATYPE.RATIONAL and tag.count == 1:
                tags[tag.code] = IFDRational(*tag.value)
            elif tag.dtype == DATATYPE.ASCII:
                tags[tag.code] = _raw(page, tag.code).rstrip(b"\0").decode("latin-1")
            elif tag.dtype == DATATYPE.SHORT and tag.count == 1:
                tags[tag.code] = tag.value
            elif tag.code not in STORAGE_TAGS:
                facts.lost_metadata.append(tag.name)
        return tags
    tags.endian, tags.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    tags.load_from_fp(file, page.offset)
    return tags


def _raw(page: TiffPage, code: int) -> bytes:
    tag = page.tags.get(code)
    if tag is None:
        return b""
    page.parent.filehandle.seek(tag.valueoffset)
    return bytes(page.parent.filehandle.read(tag.valuebytecount))
