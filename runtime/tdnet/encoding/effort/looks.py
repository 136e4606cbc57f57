"""In rounding again for looks, each position takes the best of a few ways to round it.

Encoding at a slightly finer or coarser step gives symbols that differ only near a threshold. Each
such candidate is decoded and measured at the true step, position by position. Gradients would not
do: how fast the error grows varies too much from place to place.

Five errors count alike, each as a share of what it was: SSIMULACRA 2's, squared error, and the
masked error of brightness at three scales. The first alone would fall at the cost of CVVDP.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.tiling import STRIDE, Box, sections
from tdnet.encoding.effort.refiner import Refiner
from tdnet.images.pixels import Pixels
from tdnet.learned.interface import Codes
from tdnet.metrics.ssimulacra2 import Plane, PlaneErrors, Ssimulacra2
from tdnet.model.steps import ssimulacra_price
from tdnet.support.cached import cached
from tdnet_kernels.tiles import TileCode

_STEP_FACTORS = (1.07, 1.035, 1.1)  # in each pass, candidates have the step times and over this
_GROWTHS = (1, 1.015)  # of the detail's bits
_LARGEST_MOVED = 2  # another step would scale a larger symbol, not just round it the other way
_LUMA, _MASKED_SCALES = 1, 3
_NEIGHBOURS_SHARE = 0.2  # a position's choice also moves its neighbours' errors and bits
_SECTION_TILES = 4  # measured at once


class _Measured(NamedTuple):
    """These are the errors of one region."""

    planes: list[PlaneErrors]
    squared: Plane  # by position


class LooksRefiner(Refiner):
    _last: tuple[Codes, dict[Box, _Measured]] | None = None  # the next pass starts from these

    def error_bits(self, codes: Codes) -> float:
        self._last = codes, self._measured(codes)
        return ssimulacra_price(self.step) * sum(
            plane.weighted() * region.width * region.height
            for region, measured in self._last[1].items()
            for plane in measured.planes
        )

    def proposals(self, codes: Codes, number: int) -> Iterator[Codes]:
        factor = _STEP_FACTORS[number]
        candidates = [codes] + [
            self._moved_towards(codes, self.at_full_rank(step))
            for step in (self.step * factor, self.step / factor)
        ]
        first = self._measured(codes)
        kinds = np.array([self._by_position(self._measured(each), first) for each in candidates])
        shares = kinds / (kinds[0].sum(axis=(1, 2), keepdims=True) + 1e-20)
        bits = _spread(np.array([self._bits(each) for each in candidates]))
        errors = _spread(shares.sum(axis=1) * bits[0].sum())

        def mixed(tile: Box, choice: NDArray[np.intp]) -> TileCode:
            symbols = codes[tile].symbols.copy()
            for index, candidate in enumerate(candidates[1:], 1):
                chosen = choice[tile.within(self.header.grid)] == index
                symbols[chosen] = candidate[tile].symbols[chosen]
            return codes[tile]._replace(symbols=symbols)

        for growth in _GROWTHS:
            choice = _least_error(errors, bits, growth * float(bits[0].sum()))
            yield {tile: mixed(tile, choice) for tile in codes}

    def _moved_towards(self, codes: Codes, others: Codes) -> Codes:
        return {tile: self._moved(code, others.pop(tile)) for tile, code in codes.items()}

    def _moved(self, code: TileCode, other: TileCode) -> TileCode:
        """A group's core is near enough to its latent that the same moves are worth a try."""
        movable = np.maximum(np.abs(code.symbols), np.abs(other.symbols)) <= _LARGEST_MOVED
        movable[..., : self.model.manifest.mean_planes] = False  # they set the step map
        if self.truncation:
            rows, columns, channels = (factor.any(axis=0) for factor in code.factors)
            sent = rows[:, None, None] & columns[:, None] & channels
            movable[..., self.truncation.base_channels :] &= sent
        return code._replace(symbols=np.where(movable, other.symbols, code.symbols))

    def _bits(self, codes: Codes) -> Plane:
        grid, meter = self.header.grid, self.model.coder.position_bits
        bits = np.empty((grid.height, grid.width), np.float32)
        for tile, code in codes.items():
            bits[tile.within(grid)] = meter(code, self.log_step, self.truncation)
        return bits

    def _measured(self, codes: Codes) -> dict[Box, _Measured]:
        if self._last and self._last[0] is codes:
            return self._last[1]
        measured = {}
        for section in sections(self.whole.to_positions(), _SECTION_TILES):
            region = section.to_pixels().overlap(self.whole)
            decoded = self.decoded(codes, region)
            squared = _squared_errors(self.rgb[region.within(self.whole)], decoded)
            measured[region] = _Measured([*self._measure_of(region).errors(decoded)], squared)
        return measured

    @cached
    def _measure_of(self) -> Callable[[Box], Ssimulacra2]:
        """Most pictures have one region, and a large one cannot afford to keep them all."""
        rgb, whole = self.rgb, self.whole
        return lru_cache(1)(lambda region: Ssimulacra2(rgb[region.within(whole)]))

    def _by_position(self, measured: dict[Box, _Measured], first: dict[Box, _Measured]) -> Plane:
        """It maps each kind of error. SSIMULACRA 2's norms have the slopes of `first`."""
        grid = self.header.grid
        errors = np.zeros((2 + _MASKED_SCALES, grid.height, grid.width), np.float32)
        for region, (planes, squared) in measured.items():
            own = errors[:, *region.to_positions().within(grid)]
            own[1] = squared
            for found, before in zip(planes, first[region].planes, strict=True):
                if STRIDE >> found.scale:  # the detail hardly reaches scales coarser than that
                    slopes = before.slopes() * region.width * region.height
                    own[0] += np.einsum("nkyx,nk->yx", found.sums, slopes.astype(np.float32))
                if found.plane == _LUMA and found.scale < _MASKED_SCALES:
                    own[2 + found.scale] = found.masked
        return errors


def _spread(maps: Plane) -> Plane:
    """Each of the maps is blurred a little."""
    for _ in range(2):
        padded = np.concatenate([maps[:, :1], maps, maps[:, -1:]], axis=1)
        around = padded[:, :-2] + padded[:, 2:]
        maps = np.asarray(maps + _NEIGHBOURS_SHARE * around, np.float32).swapaxes(1, 2)
    return maps


def _least_error(errors: Plane, bits: Plane, budget: float) -> NDArray[np.intp]:
    """It chooses each position's candidate, by bisection on the price of a bit."""
    low, high = 1 / 16, 256.0
    for _ in range(10):
        price = (low * high) ** 0.5
        choice = np.argmin(errors + price * bits, axis=0)
        over = np.take_along_axis(bits, choice[None], axis=0).sum() > budget
        low, high = (price, high) if over else (low, price)
    return np.asarray(np.argmin(errors + high * bits, axis=0))


def _squared_errors(original: Pixels, decoded: Pixels) -> Plane:
    """They are added up by position."""
    height, width, planes = decoded.shape
    errors = np.zeros((height + -height % STRIDE, width + -width % STRIDE, planes), np.float32)
    np.subtract(original, decoded, out=errors[:height, :width], dtype=np.float32)
    blocks = errors.reshape(len(errors) // STRIDE, STRIDE, -1, STRIDE * planes)
    return np.asarray(np.einsum("iyjx,iyjx->ijx", blocks, blocks).sum(axis=2))
