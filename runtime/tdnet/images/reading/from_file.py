"""A picture file, as a viewer shows it."""

from typing import IO

from tdnet.images.picture import Picture
from tdnet.images.reading import frames
from tdnet.images.reading.assemble import assemble, best_samples, gather_metadata, orientation_left
from tdnet.images.reading.formats.examine import examine
from tdnet.images.sources import open_image
from tdnet.limits import Limits

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def from_file(
    file: IO[bytes], limits: Limits, frame: int | None, strip: bool, lossless: bool
) -> Picture:
    file.seek(0)
    if file.read(4) in _TIFF_SIGNATURES:
        from tdnet.images.reading.formats import tiff

        samples, findings = tiff.read_file(file, frame, limits)
    else:
        with open_image(file) as image:
            limits.check_size(*image.size)
            frames.choose_in_file(image, file, frame)
            limits.check_size(*image.size)
            image.load()
            findings = examine(image, file)
            samples = best_samples(image, findings)
        del image  # and its copy of the pixels
    metadata = gather_metadata(findings, strip)
    return assemble(samples, findings, metadata, orientation_left(findings, metadata), lossless)
