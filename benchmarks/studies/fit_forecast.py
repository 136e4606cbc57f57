"""This fits the constants of the size and PSNR forecast.

    python benchmarks/studies/fit_forecast.py ENGINE DATA

It prints a row for `tdnet.encoding.rate.forecast`, fitted to the model's real files for the
central tile of every third picture.
"""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

import tdnet
from tdnet.bitstream.container import Container
from tdnet.bitstream.header import Header
from tdnet.bitstream.tiling import Box
from tdnet.encoding.rate.forecast import Forecast, Response
from tdnet.images.pixels import Pixels
from tdnet.learned.pipeline import Pipeline
from tdnet.metrics.psnr import psnr
from tdnet_bench.samples import find_samples

Values = NDArray[np.floating]

STEP_CODES = np.arange(-5000.0, 0, 900)  # steps from 0.03 to 0.7
SIDE = 320
SLOPE_WEIGHT = 3  # the first real file corrects the forecast's level, but not its slope
START = Response(bits=0.6, knee=0.6, power=2, colour=1, error=1, dead_zone=0.4, error_power=2)


def central_tile(rgb: Pixels) -> Pixels:
    top, left = (max(side - SIDE, 0) // 2 for side in rgb.shape[:2])
    return rgb[top : top + SIDE, left : left + SIDE].copy()


def measure(pipeline: Pipeline, rgb: Pixels, code: int) -> tuple[int, float]:
    """It gives the tiles' bytes, and the PSNR."""
    manifest, whole = pipeline.model.manifest, Box(0, 0, rgb.shape[1], rgb.shape[0])
    header = Header(manifest.model_id, whole.width, whole.height, False, manifest.block, code, None)
    tiles = pipeline.encode(rgb, header)
    return sum(map(len, tiles)), psnr(rgb, pipeline.decode(Container(header, {}, tiles), whole))


def fitted(
    start: Response, names: Sequence[str], errors: Callable[[Response], Values], typical: float
) -> Response:
    """It changes the named constants. An error beyond `typical` counts less than its square."""

    def response(logs: Values) -> Response:
        return start._replace(**dict(zip(names, np.exp(logs).tolist(), strict=True)))

    def residuals(logs: Values) -> Values:
        found = errors(response(logs))
        return np.concatenate([found, SLOPE_WEIGHT * np.diff(found)], axis=1).ravel()

    first = np.log([getattr(start, name) for name in names])
    return response(least_squares(residuals, first, loss="soft_l1", f_scale=typical).x)


def main(engine: Path, data: Path) -> None:
    codec = tdnet.Codec(engine, threads=1, backend="cpu")
    pipeline = codec.pipelines.of(codec.models.default)
    pictures = [central_tile(np.asarray(sample.load())) for sample in find_samples(data)[::3]]
    points = [[measure(pipeline, rgb, int(code)) for code in STEP_CODES] for rgb in pictures]
    sizes, decibels = np.moveaxis(np.array(points), 2, 0)
    forecasts = [Forecast(rgb, pipeline.model.manifest.arch, 0) for rgb in pictures]

    def forecast(response: Response, what: Callable[[Forecast, Values], Values]) -> Values:
        for each in forecasts:
            each.response = response
        return np.array([what(each, STEP_CODES) for each in forecasts])

    for_size, for_psnr = Response._fields[:4], Response._fields[4:]
    best = fitted(START, for_size, lambda r: np.log(forecast(r, Forecast.size) / sizes), 0.1)
    best = fitted(best, for_psnr, lambda r: forecast(r, Forecast.psnr) - decibels, 0.5)
    print(f"Response({', '.join(f'{value:.3g}' for value in best)})")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
