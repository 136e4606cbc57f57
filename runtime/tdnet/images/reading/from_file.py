"""A picture file, as a viewer shows it."""

from typing import IO

from tdnet.images.picture import Picture
from tdnet.images.reading import frames
from tdnet.images.reading.build import (
    build_picture,
    gather_metadata,
    orientation_to_apply,
    samples_to_code,
)
from tdnet.images.reading.formats.gather import gather_facts
from tdnet.images.sources import open_image
from tdnet.limits import Limits

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def from_file(
    file: IO[bytes], limits: Limits, frame: int | None, strip: bool, lossless: bool
) -> Picture:
    file.seek(0)
    if file.read(4) in _TIFF_SIGNATURES:
        from tdnet.images.reading.formats import tiff

        samples, facts = tiff.read_file(file, frame, limits)
    else:
        with open_image(file) as image:
            limits.check_size(*image.size)
            frames.choose_in_file(image, file, frame)
            limits.check_size(*image.size)
            image.load()
            facts = gather_facts(image, file)
            samples = samples_to_code(image, facts)
        del image  # and its copy of the pixels
    metadata = gather_metadata(facts, strip)
    return build_picture(samples, facts, metadata, orientation_to_apply(facts, metadata), lossless)
