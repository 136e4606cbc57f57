"""A snapshot holds on to a source that its iterator is about to reuse."""

from collections.abc import Callable

import numpy as np
from PIL import Image

from tdnet.images.picture import Picture
from tdnet.images.read import Source, is_file
from tdnet.images.reading.formats.names import format_of
from tdnet.images.sources import in_memory, opened, unreadable_is_refused


def snapshot(source: Source, read: Callable[[Source], Picture]) -> Source | Picture:
    """Only a PIL image is read here, since a copy of one forgets its file."""
    if isinstance(source, np.ndarray):
        return source.copy()
    if isinstance(source, Image.Image):
        return read(source)
    if is_file(source):
        with unreadable_is_refused(), opened(source, format_of) as file:
            return in_memory(file, format_of)
    return source
