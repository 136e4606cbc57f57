"""A TIFF page's samples come from Pillow if it reads their kind rightly, or else from tifffile."""

from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import UnidentifiedImageError
from PIL.ExifTags import Base
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, SAMPLEFORMAT, TiffPage

from tdnet.errors import TDNetError, notify, reason
from tdnet.images.reading.formats.refusals import many_bands
from tdnet.images.reading.formats.tiff_ordinary import GDAL_NO_DATA, PILLOWS_CODECS, stored_samples
from tdnet.images.reading.samples import Samples

_MODES: dict[int, str] = {
    PHOTOMETRIC.MINISWHITE: "L",
    PHOTOMETRIC.MINISBLACK: "L",
    PHOTOMETRIC.PALETTE: "P",
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
    PHOTOMETRIC.CIELAB: "LAB",
    PHOTOMETRIC.ICCLAB: "LAB",
}
_NUMBER_NAMES: dict[int, str] = {
    SAMPLEFORMAT.UINT: "unsigned",
    SAMPLEFORMAT.INT: "signed",
    SAMPLEFORMAT.IEEEFP: "float",
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_FULL_RANGE_YCBCR = (0, 255, 128, 255, 128, 255)


def read_samples(page: TiffPage, file: IO[bytes]) -> Samples:
    """They are as they are stored: no orientation is applied."""
    if bits_of(page) <= 8 and (gap := _no_data(page)) is not None:
        notify(f"its no-data value, {gap:g}, is now a level like any other.")
    if is_plain(page) and (samples := _by_pillow(page, file)):
        return samples
    if page.photometric not in _MODES or page.sampleformat not in _NUMBER_NAMES:
        raise _refusal(page, "is not supported; convert it to an RGB TIFF or a PNG")
    if page.imagedepth > 1 or page.samplesperpixel < len(_MODES[page.photometric]):
        raise _refusal(page, "is not a flat picture with all its channels; convert it to a PNG")
    try:
        stored = page.asarray(squeeze=False, maxworkers=1)
    except (ValueError, ImportError, NotImplementedError) as error:
        raise _refusal(page, f"cannot be read ({reason(error)}); convert it to a PNG") from error
    planes, _, height, width, interleaved = stored.shape
    channels = np.moveaxis(stored[:, 0], 0, 2).reshape(height, width, planes * interleaved)
    return _interpreted(page, channels)


def is_plain(page: TiffPage) -> bool:
    """A page is plain if Pillow's image has all that there is."""
    return bits_of(page) <= 8 and pillow_reads_rightly(page)


def pillow_reads_rightly(page: TiffPage) -> bool:
    """Pillow may still fail to read the page at all. Of deep colour it keeps the high bytes."""
    bits, is_compressed = bits_of(page), page.compression != COMPRESSION.NONE
    is_unsigned = page.sampleformat == SAMPLEFORMAT.UINT
    is_planar = page.tags.valueof(Base.PlanarConfiguration) == PLANARCONFIG.SEPARATE
    if page.imagedepth > 1 or page.compression not in PILLOWS_CODECS or is_beyond_pillow(page):
        return False
    if page.photometric == PHOTOMETRIC.YCBCR:
        return is_compressed or (not is_planar and _is_plain_ycbcr(page))
    if page.colormap is not None and 0 < page.colormap.max() <= 255:
        return False  # its colours are meant as 8-bit levels, which libtiff allows
    is_colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED)
    if is_planar and page.samplesperpixel > 1:
        return is_compressed and is_colour and is_unsigned and not page.extrasamples
    if (
        is_planar
        and not is_compressed
        and (bits != 8 or page.photometric == PHOTOMETRIC.MINISWHITE)
    ):
        return False
    if bits <= 8 or is_colour:
        return is_unsigned
    if page.photometric != PHOTOMETRIC.MINISBLACK:
        return False
    # libtiff hands over the machine's byte order, and Pillow swaps signed and float samples again.
    return bits <= 16 if is_unsigned else not is_compressed or page.parent.byteorder == "<"


def is_beyond_pillow(page: TiffPage) -> bool:
    """It cannot parse the directories of a big-endian BigTIFF."""
    return page.parent.is_bigtiff and page.parent.byteorder == ">"


def described(page: TiffPage, samples: Samples) -> Samples:
    """Pillow's samples gain what the tags say of them."""
    is_deep = samples.colours.dtype != np.uint8
    return replace(
        samples,
        bits=bits_of(page) if is_deep else 8,
        file_bits=bits_of(page),
        no_data=_no_data(page) if is_deep else None,
    )


def kind_of(page: TiffPage) -> str:
    """The words are for a message."""
    layout = "planar " if page.planarconfig == PLANARCONFIG.SEPARATE else ""
    number = _NUMBER_NAMES.get(page.sampleformat, "complex or untyped")
    colours, packing = (
        getattr(code, "name", code) for code in (page.photometric, page.compression)
    )
    return f"{layout}{bits_of(page)}-bit {number} TIFF (colours {colours}, compression {packing})"


def _refusal(page: TiffPage, fault: str) -> TDNetError:
    return TDNetError(f"this {kind_of(page)} {fault}.")


def bits_of(page: TiffPage) -> int:
    return int(np.max(page.bitspersample))


def _is_plain_ycbcr(page: TiffPage) -> bool:
    ends = page.tags.valueof(Base.ReferenceBlackWhite)
    if ends and not np.allclose(np.divide(ends[::2], ends[1::2]), _FULL_RANGE_YCBCR):
        return False
    stored = sum(page.databytecounts)
    return stored >= page.imagewidth * page.imagelength * page.samplesperpixel  # not subsampled


def _no_data(page: TiffPage) -> float | None:
    try:
        return float(page.tags.valueof(GDAL_NO_DATA, "").replace(",", "."))
    except (ValueError, AttributeError):
        return None


def _alpha_channel(page: TiffPage) -> int | None:
    first = len(_MODES.get(page.photometric, "RGB"))
    roles = page.extrasamples[-(page.samplesperpixel - first) :]
    if page.samplesperpixel == first + 1 and (not roles or roles[0] > max(_ALPHAS)):
        return first  # writers forget the tag, or make up a value
    start = page.samplesperpixel - len(roles)
    return next((start + n for n, role in enumerate(roles) if role in _ALPHAS), None)


def unused_channels(page: TiffPage) -> int:
    used = len(_MODES.get(page.photometric, "RGB")) + (0 if _alpha_channel(page) is None else 1)
    return max(page.samplesperpixel - used, 0)


def refuse_bands(page: TiffPage) -> None:
    """A fourth channel with one value throughout is only padding."""
    unused = unused_channels(page)
    if unused == 1 and page.photometric == PHOTOMETRIC.RGB and page.samplesperpixel == 4:
        stored = page.asarray(squeeze=False, maxworkers=1)
        last = stored[-1, ..., -1]
        unused = last.min() != last.max()
    if unused:
        raise many_bands("TIFF", page.samplesperpixel)


def _by_pillow(page: TiffPage, file: IO[bytes]) -> Samples | None:
    if page.is_subifd:
        return None
    try:
        return described(page, stored_samples(file, page.index))
    except (UnidentifiedImageError, SyntaxError):
        return None


def _interpreted(page: TiffPage, channels: NDArray[Any]) -> Samples:
    mode, bits, place = _MODES[page.photometric], bits_of(page), _alpha_channel(page)
    if isinstance(page.bitspersample, tuple):  # such as 5, 6 and 5, which tifffile has widened
        bits = 8 * channels.itemsize
    colours = channels[..., : len(mode)]
    alpha = None if place is None else channels[..., place]
    if mode == "P":
        return _through_palette(page, colours[..., 0], alpha)
    if mode == "LAB":
        return _lab(page, colours, alpha)
    return Samples(
        mode,
        colours,
        alpha,
        bits,
        bits,
        no_data=_no_data(page) if bits > 8 else None,
        white_is_zero=page.photometric == PHOTOMETRIC.MINISWHITE,
        premultiplied=EXTRASAMPLE.ASSOCALPHA in page.extrasamples[:1],
    )


def _high_bytes(values: NDArray[Any]) -> NDArray[np.uint8]:
    unsigned = values.view(f"u{values.itemsize}")
    return np.asarray((unsigned >> 8 * (values.itemsize - 1)).astype(np.uint8))


def _through_palette(page: TiffPage, indices: NDArray[Any], alpha: NDArray[Any] | None) -> Samples:
    if page.colormap is None or indices.dtype.kind not in "ub":
        raise _refusal(page, "has no usable palette; check the file")
    stored = page.colormap.T
    palette = _high_bytes(stored) if stored.max() > 255 else stored.astype(np.uint8)
    colours = palette[indices.view(np.uint8) if indices.dtype == bool else indices]
    return Samples("RGB", colours, None if alpha is None else _high_bytes(alpha))


def _lab(page: TiffPage, colours: NDArray[Any], alpha: NDArray[Any] | None) -> Samples:
    """Pillow's mode LAB takes a and b as signed bytes."""
    if colours.dtype.kind == "f":
        raise _refusal(page, "is not supported; convert it to an RGB TIFF or a PNG")
    narrowed = _high_bytes(colours)
    if page.photometric == PHOTOMETRIC.ICCLAB:
        narrowed[..., 1:] ^= 0x80
    return Samples("LAB", narrowed, None if alpha is None else _high_bytes(alpha), 8, bits_of(page))
