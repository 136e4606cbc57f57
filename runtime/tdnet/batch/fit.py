"""`--fit` shrinks a picture of any kind before it is encoded, and its metadata follows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from PIL.Image import Resampling

from tdnet.bitstream.depth import LINEAR, Depth
from tdnet.bitstream.modes import OwnMode
from tdnet.encoding.deep import without_strays
from tdnet.errors import notify
from tdnet.images.deep.values import gaps_in, some_data
from tdnet.images.metadata.geometry import of_a_part
from tdnet.images.metadata.move import Move, Size
from tdnet.images.metadata.record import Metadata
from tdnet.images.own_values import restored
from tdnet.images.picture import Picture
from tdnet.images.pixels import BYTES, Pixels
from tdnet.images.reading.depth import extremes
from tdnet.images.reading.samples import samples_of

_REDUCING_GAP = 3  # Pillow first averages blocks down to this many times the size, which is quick


def fitted(picture: Picture, longest: int) -> Picture:
    """A picture whose sides are within `longest` stays as it is."""
    before = _size_of(picture)
    if max(before) <= longest:
        return picture
    scale = longest / max(before)
    small = _shrunk(picture, scale)
    (width, height), metadata = _size_of(small), Metadata.from_parts(picture.metadata)
    move = Move(before, (width, height), shrunk=(before[0] / width, before[1] / height))
    known = metadata.to_parts()
    others = {kind: content for kind, content in picture.metadata.items() if kind not in known}
    parts = of_a_part(metadata, move).to_parts() | others
    gain_map = picture.gain_map and _shrunk(picture.gain_map, scale)
    return replace(small, metadata=parts, gain_map=gain_map, indexed=None)


def _size_of(picture: Picture) -> Size:
    return picture.pixels.shape[1], picture.pixels.shape[0]


def _shrunk(picture: Picture, scale: float) -> Picture:
    width, height = (max(round(side * scale), 1) for side in _size_of(picture))
    size = width, height
    if picture.mode and picture.mode.name not in ("CMYK", "LAB", "YCbCr"):
        picture = _in_levels(picture, picture.mode)
    if picture.depth:
        return _shrunk_deep(picture, picture.depth, size)
    colours, alpha = np.moveaxis(picture.pixels, 2, 0), picture.alpha
    if alpha is None or picture.mode:  # CMYK has its black in alpha's place
        planes = [_resampled(plane, size) for plane in colours]
        alpha = None if alpha is None else _resampled(alpha, size)
    else:  # what cannot be seen has no weight, so that its colour makes no fringe
        planes = [_within(mean, 0, 255, BYTES) for mean in _means(colours, alpha, size)]
        alpha = _within(_resampled(alpha.astype(np.float32), size), 0, 255, BYTES)
    return replace(picture, pixels=np.dstack(planes), alpha=alpha)


def _in_levels(picture: Picture, mode: OwnMode) -> Picture:
    """Bits and indices have no mean."""
    planes = picture.pixels if picture.alpha is None else np.dstack([picture.pixels, picture.alpha])
    image = restored(planes, mode)
    samples = samples_of(image, image.info.get("transparency"))
    notify(f"the picture's mode was {mode.name}; it was shrunk and stored as {samples.mode}.")
    return replace(picture, pixels=samples.colours, alpha=samples.alpha, mode=None)


def _shrunk_deep(picture: Picture, depth: Depth, size: Size) -> Picture:
    """A sample is missing where the one at its centre was, and is otherwise a mean of the known."""
    values, alpha = picture.pixels, picture.alpha
    data = some_data(values, depth, alpha)
    gaps, centre = _gaps(values, data, depth), float(np.median(data)) if data.size else 0.0
    # Lanczos rings, which sharpens a photograph. It would falsify measurements, and draw black
    # round a bright light.
    is_photograph = depth.dtype.kind == "u" and depth.transfer != LINEAR and not gaps.any()
    kernel = Resampling.LANCZOS if is_photograph else Resampling.BILINEAR
    middles = (
        ((np.arange(after) + 0.5) * before / after).astype(int)
        for before, after in zip(values.shape, size[::-1], strict=False)
    )
    nearest, spread = np.ix_(*middles), depth.high - depth.low or 1
    small, is_gap = values[nearest], gaps[nearest]
    if alpha is not None:
        opaque = np.float64(255 if alpha.dtype == BYTES else depth.opaque)
        cover = np.nan_to_num(alpha / opaque).clip(0, 1).astype(np.float32)
        alpha = _within(_resampled(cover, size, kernel) * opaque, 0, opaque, alpha.dtype)
        is_gap &= ((cover[nearest] > 0) | (alpha == 0))[..., None]  # a hidden gap stays hidden
    for n in range(values.shape[2]):
        weights = ~gaps[..., n] if alpha is None else cover * ~gaps[..., n]
        # Pillow has only single precision, which is finest near 0.
        shares = np.zeros(weights.shape)
        np.subtract(values[..., n], centre, shares, where=weights > 0, dtype=float)
        shares /= spread
        (means,) = _means([shares], weights, size, kernel)
        means = _within(means * np.float64(spread) + centre, depth.low, depth.high, depth.dtype)
        np.copyto(small[..., n], means, where=~is_gap[..., n] & (means != depth.no_data))
    low, high = extremes(small, alpha, depth.no_data)
    return replace(picture, pixels=small, alpha=alpha, depth=depth._replace(low=low, high=high))


def _gaps(values: Pixels, data: NDArray[Any], depth: Depth) -> NDArray[np.bool_]:
    """One value that lies alone far from the others, as -9999 does, marks gaps too."""
    gaps, usual = gaps_in(values, depth.no_data), without_strays(values, data, depth)
    for strays in (values < usual.low, values > usual.high) if usual is not depth else ():
        if len(np.unique(values[strays & ~gaps])) == 1:
            gaps |= strays
    return gaps


def _resampled(plane: Pixels, size: Size, kernel: Resampling = Resampling.LANCZOS) -> Pixels:
    """The plane has bytes or single floats."""
    return np.asarray(Image.fromarray(plane).resize(size, kernel, reducing_gap=_REDUCING_GAP))


def _means(
    planes: Iterable[Pixels], weights: Pixels, size: Size, kernel: Resampling = Resampling.LANCZOS
) -> Iterator[Pixels]:
    weight = _resampled(weights.astype(np.float32), size, kernel)
    for plane in planes:
        total = _resampled(np.multiply(plane, weights, dtype=np.float32), size, kernel)
        yield np.divide(total, weight, np.zeros_like(total), where=weight > 0)


def _within(values: Pixels, low: float, high: float, dtype: np.dtype[Any]) -> Pixels:
    if dtype.kind != "f":  # the largest 64-bit integer is no double
        values, high = np.rint(values), min(high, np.nextafter(np.iinfo(dtype).max + 1.0, 0))
    return values.clip(low, high).astype(dtype)
