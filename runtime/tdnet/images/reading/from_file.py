"""This module reads a picture file as a viewer shows it."""

import io
from collections.abc import Callable
from typing import IO, Any

from PIL import Image

from tdnet.errors import TDNetError, reason
from tdnet.images.picture import Picture
from tdnet.images.reading import frames
from tdnet.images.reading.build import (
    build_picture,
    gather_metadata,
    orientation_to_apply,
    samples_to_code,
)
from tdnet.images.reading.formats import (
    bitmaps,
    gain_maps,
    heif,
    jpeg2000,
    jxl,
    others,
    png,
    png_chunks,
)
from tdnet.images.reading.formats.deep import deep_samples, is_deep
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.gather import gather_facts
from tdnet.images.reading.formats.names import HEAD_SIZE, format_of, open_as
from tdnet.images.reading.samples import Samples, samples_of
from tdnet.limits import Limits

# Each refuses the variants that Pillow misreads, or gives samples in place of Pillow's.
_CORRECTIONS: dict[str, Callable[[Any, IO[bytes]], Samples | None]] = {
    "BMP": bitmaps.bmp_samples,
    "GIF": others.gif_samples,
    "JPEG2000": jpeg2000.stored_samples,
    "JXL": jxl.refuse_deep_grey_with_alpha,
    "PNG": png_chunks.refuse_missing_rows,
    "TGA": bitmaps.tga_samples,
}


def from_file(
    file: IO[bytes], limits: Limits, frame: int | None, strip: bool, lossless: bool
) -> Picture:
    file.seek(0)
    name = format_of(file.read(HEAD_SIZE))
    try:
        samples, facts = _read(name, file, frame, limits)
    except (TDNetError, MemoryError, Image.DecompressionBombError):
        raise
    except Exception as error:  # Pillow's plugins raise nearly every type on a broken file
        if getattr(error, "errno", None):  # the disk's fault, not the file's
            raise
        raise TDNetError(
            f"cannot read this {name} file ({reason(error)}); "
            "if another program shows it, convert it to PNG there."
        ) from error
    metadata = gather_metadata(facts, strip)
    return build_picture(samples, facts, metadata, orientation_to_apply(facts, metadata), lossless)


def _read(
    name: str, file: IO[bytes], frame: int | None, limits: Limits
) -> tuple[Samples, FileFacts]:
    if name == "TIFF":
        from tdnet.images.reading.formats import tiff

        return tiff.read_file(file, frame, limits)
    if name == "ICO":
        return _read_icon(file, frame, limits)
    split_off: dict[str, Any] = {}
    if name == "PNG":
        file, split_off = png_chunks.split_off_metadata(file, limits)
    elif name == "JXL":  # its plugin decodes the pixels on opening
        jxl.check_header(file, limits)
    elif name == "WEBP":
        others.check_webp(file, limits)
    with open_as(name, file) as image:
        limits.check_size(*image.size)
        frames.choose_in_file(image, frame)
        limits.check_size(*image.size)
        if name == "PPM":
            others.refuse_pnm_sequence(image, file)
        elif name == "AVIF":  # loading lets go of its decoder
            heif.restore_exif_texts(image)
            heif.bound_decoder(image, limits.max_pixels)
        correct = deep_samples if is_deep(image, file) else _CORRECTIONS.get(name)
        corrected = correct(image, file) if correct else None
        if name != "JPEG" and corrected is None:
            image.load()
        facts = gather_facts(image, file)
        facts.samples = corrected or facts.samples
        if name == "PNG":
            facts.info = split_off | facts.info
            facts.info |= {"exif": facts.file_exif} if facts.file_exif else {}  # even if unloaded
            png.unwrap_raw_profiles(facts)
        if name in ("AVIF", "HEIF") and "HDR gain map" in facts.lost_pictures:
            gain_maps.take_from_items(image, file, facts)
        return samples_to_code(image, facts), facts


def _read_icon(file: IO[bytes], frame: int | None, limits: Limits) -> tuple[Samples, FileFacts]:
    frames.check_frame(frame or 0, 1)
    icon, sizes = bitmaps.best_icon(file, limits)
    if isinstance(icon, bytes):
        samples, facts = _read("PNG", io.BytesIO(icon), None, limits)
    else:
        samples, facts = samples_of(icon, None), FileFacts({})
    facts.lost_pictures += ["smaller icons"] if sizes > 1 else []
    return samples, facts
