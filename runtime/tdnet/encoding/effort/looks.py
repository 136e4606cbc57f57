"""In rounding again for looks, each position takes the best of a few ways to round it.

Encoding at a slightly finer or coarser step gives symbols that differ only near a threshold. Each
such candidate is decoded and measured at the true step, position by position. Gradients would not
do: how fast the error grows varies too much from place to place.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.tiling import STRIDE, Box, sections
from tdnet.encoding.effort.refiner import Refiner
from tdnet.exact.blocks import block_sums
from tdnet.images.pixels import Pixels, white_of
from tdnet.learned.interface import Codes
from tdnet.metrics.ssimulacra2 import Plane, Ssimulacra2
from tdnet.model.steps import SQUARED_STEPS_PER_BIT, ssimulacra_price
from tdnet_kernels.tiles import TileCode

_STEP_FACTORS = (1.14, 1.3, 1.06)  # in each pass, candidates have the step times and over this
_GROWTHS = (0.995, 1.015)  # of the detail's bits; mixing costs a little more than its parts
_LARGEST_MOVED = 2  # another step would scale a larger symbol, not just round it the other way
# As in training, squared error has a say, since SSIMULACRA 2 hardly sees the finest detail.
_MSE_SHARE, _SSIMULACRA_SHARE = 0.6, 0.65
_SECTION_TILES = 4  # measured at once, in about 200 MB


class LooksRefiner(Refiner):
    def error_bits(self, codes: Codes) -> float:
        total = 0.0
        for region in self._regions():
            decoded = self.decoded(codes, region)
            error = Ssimulacra2(self.rgb[region.within(self.whole)]).error(decoded)
            total += error * region.width * region.height
        return ssimulacra_price(self.step) * total

    def proposals(self, codes: Codes, number: int) -> Iterator[Codes]:
        factor = _STEP_FACTORS[number]
        candidates = [codes] + [
            self._moved_towards(codes, self.at_full_rank(step))
            for step in (self.step * factor, self.step / factor)
        ]
        grid = self.header.grid
        errors, bits = np.zeros((2, len(candidates), grid.height, grid.width), np.float32)
        for region in self._regions():
            errors[:, *region.to_positions().within(grid)] = [
                *self._local_errors(candidates, region)
            ]
        meter = self.model.coder.position_bits
        for tile in codes:
            options = (candidate[tile] for candidate in candidates)
            bits[:, *tile.within(grid)] = [
                meter(c, self.log_step, self.truncation) for c in options
            ]

        def mixed(tile: Box, choice: NDArray[np.intp]) -> TileCode:
            options = [candidate[tile].symbols for candidate in candidates]
            return codes[tile]._replace(
                symbols=np.choose(choice[*tile.within(grid), None], options)
            )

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

    def _local_errors(self, candidates: Sequence[Codes], region: Box) -> Iterator[Plane]:
        """Each candidate's error at each position, in bits."""
        original = self.rgb[region.within(self.whole)]
        measure = Ssimulacra2(original)
        slopes: dict[int, float] = {}  # of each 4-norm by its mean fourth power, as things stand
        others = (self.synthesised(codes, region) for codes in candidates[1:])
        for decoded in chain([self.decoded(candidates[0], region)], others):
            seen = np.zeros((region.to_positions().height, region.to_positions().width), np.float32)
            for index, found in enumerate(measure.error_maps(decoded)):
                side = STRIDE >> found.scale
                if not side:  # the detail hardly reaches scales coarser than a position
                    continue
                fourth = found.fourth_powers()
                slope = slopes.setdefault(index, (float(fourth.mean()) + 1e-20) ** -0.75 / 4)
                weighted = found.mean_weight * found.values + found.norm_weight * slope * fourth
                seen += block_sums(weighted, side) * 4**found.scale
            squared = block_sums(_squared_errors(original, decoded), STRIDE) / self.step**2
            priced = _SSIMULACRA_SHARE * ssimulacra_price(self.step) * seen
            yield _MSE_SHARE * squared / SQUARED_STEPS_PER_BIT + priced

    def _regions(self) -> Iterator[Box]:
        for section in sections(self.whole.to_positions(), _SECTION_TILES):
            yield section.to_pixels().overlap(self.whole)


def _least_error(errors: Plane, bits: Plane, budget: float) -> NDArray[np.intp]:
    """It chooses each position's candidate, by bisection on the price of a bit."""
    low, high = 1 / 16, 16.0
    for _ in range(10):
        price = (low * high) ** 0.5
        choice = np.argmin(errors + price * bits, axis=0)
        over = np.take_along_axis(bits, choice[None], axis=0).sum() > budget
        low, high = (price, high) if over else (low, price)
    return np.asarray(np.argmin(errors + high * bits, axis=0))


def _squared_errors(original: Pixels, decoded: Pixels) -> Plane:
    """They are summed over the colours, for values from 0 to 1."""
    errors = (original.astype(np.float32) - decoded) / white_of(original)
    return np.asarray(np.einsum("yxc,yxc->yx", errors, errors))
