"""This module finds which of a TIFF's directories is the picture."""

from typing import Any

from tifffile import PHOTOMETRIC, TiffFile, TiffPage

from tdnet.errors import TDNetError, notify
from tdnet.images.reading.frames import check_frame, several_frames

_CANON_RAW_MARK = b"CR\x02"  # after the TIFF header
_DNG_VERSION = 50706
_RAW = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)


def choose_page(tiff: TiffFile, frame: int | None) -> TiffPage:
    if frame is not None:
        check_frame(frame, len(tiff.pages))
        chosen = tiff.pages[frame].aspage()
        if chosen.photometric in _RAW:
            raise _raw_refusal()
        return page_shown(tiff, frame) if _is_raw(tiff, [chosen]) else _at_full_size(chosen)
    pages = _pages(tiff.pages)
    if not pages:
        raise TDNetError("this TIFF holds no picture, or is cut short; check the file.")
    if _is_raw(tiff, pages):
        raise _raw_refusal()
    pictures = [page for page in pages if not page.is_reduced and not page.is_mask]
    if len(pictures) > 1:
        raise several_frames("TIFF", len(pages))
    chosen = _at_full_size(pictures[0] if pictures else max(pages, key=_area))
    if any(page.is_mask for page in pages):
        notify("its transparency mask was left out.")
    if chosen.is_reduced:
        notify("the file marks its only picture as a thumbnail of another.")
    return chosen


def page_shown(tiff: TiffFile, frame: int) -> TiffPage:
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
    return any(page.photometric in _RAW or _DNG_VERSION in page.tags for page in pages + inner)


def _raw_refusal() -> TDNetError:
    return TDNetError(
        "this is a camera raw file, of which only a thumbnail or preview can be read; "
        "develop it to a TIFF or PNG first."
    )
