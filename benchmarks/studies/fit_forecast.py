"""This fits the constants of the size and PSNR forecast.

    python benchmarks/studies/fit_forecast.py ENGINE DATA

It writes the `response` in the folder's manifest, from the model's real files for the central tile
of every third picture. A size is then about a tenth off, and its slope a twentieth.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

import tdnet
from tdnet.bitstream.header import Header
from tdnet.encoding.rate.forecast import Forecast
from tdnet.images.pixels import Pixels
from tdnet.images.planes import HostPlanes
from tdnet.learned.interface import DecodeJob, EncodeJob, LearnedCoder
from tdnet.metrics.psnr import psnr
from tdnet.model.manifest import MANIFEST, Response
from tdnet.support.attempts import result_of
from tdnet_bench.samples import find_samples

Values = NDArray[np.floating]

STEP_CODES = np.arange(-5000.0, 0, 900)  # steps from 0.03 to 0.7
SIDE = 320
SLOPE_WEIGHT = 3  # the first real file corrects the forecast's level, but not its slope
START = Response(bits=0.6, knee=0.6, power=2, colour=1, error=1, dead_zone=0.4, error_power=2)


def central_tile(rgb: Pixels) -> Pixels:
    top, left = (max(side - SIDE, 0) // 2 for side in rgb.shape[:2])
    return rgb[top : top + SIDE, left : left + SIDE].copy()


def measure(coder: LearnedCoder, rgb: Pixels, code: int) -> tuple[int, float]:
    """It gives the tiles' bytes, and the PSNR."""
    manifest, (height, width, _) = coder.model.manifest, rgb.shape
    header = Header(manifest.model_id, width, height, False, manifest.block, code, None)
    tiles = result_of(*coder.encode([EncodeJob(header, HostPlanes(rgb))]))
    decoded = HostPlanes.empty(rgb.shape)
    result_of(*coder.decode([DecodeJob(header, tiles, header.whole, decoded)]))
    return sum(map(len, tiles)), psnr(rgb, decoded.to_host())


def fitted(
    start: Response, names: Sequence[str], errors: Callable[[Response], Values], typical: float
) -> Response:
    """Changes the named constants. An error beyond `typical` counts less than its square."""

    def response(logs: Values) -> Response:
        return start._replace(**dict(zip(names, np.exp(logs).tolist(), strict=True)))

    def residuals(logs: Values) -> Values:
        found = errors(response(logs))
        return np.concatenate([found, SLOPE_WEIGHT * np.diff(found)], axis=1).ravel()

    first = np.log([getattr(start, name) for name in names])
    return response(least_squares(residuals, first, loss="soft_l1", f_scale=typical).x)


def main(engine: Path, data: Path) -> None:
    codec = tdnet.Codec(engine, threads=1, backend="cpu")
    coder = codec.machine.coder(codec.models.default)
    pictures = [central_tile(np.asarray(sample.load())) for sample in find_samples(data)[::3]]
    points = [[measure(coder, rgb, int(code)) for code in STEP_CODES] for rgb in pictures]
    sizes, decibels = np.moveaxis(np.array(points), 2, 0)
    forecasts = [Forecast(rgb, START, 0) for rgb in pictures]

    def forecast(response: Response, what: Callable[[Forecast, Values], Values]) -> Values:
        for each in forecasts:
            each.response = response
        return np.array([what(each, STEP_CODES) for each in forecasts])

    for_size, for_psnr = Response._fields[:4], Response._fields[4:]
    best = fitted(START, for_size, lambda r: np.log(forecast(r, Forecast.size) / sizes), 0.1)
    best = fitted(best, for_psnr, lambda r: forecast(r, Forecast.psnr) - decibels, 0.5)
    best = Response(*(float(f"{value:.3g}") for value in best))
    (engine / MANIFEST).write_text(replace(coder.model.manifest, response=best).to_json())
    print(best)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
