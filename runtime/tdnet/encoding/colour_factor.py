"""Whether a picture gets a colour factor: by the forecast if that is clear, or else by a trial."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.header import COLOUR_FACTOR_SIZE, STEP_CODES_PER_OCTAVE, Header, step_of
from tdnet.bitstream.tiling import Box
from tdnet.encoding.colour_axes import best_turn
from tdnet.encoding.rate.forecast import Forecast
from tdnet.images.pixels import Pixels
from tdnet.learned.pipeline import Pipeline
from tdnet.metrics.psnr import psnr
from tdnet.model.steps import step_code
from tdnet.support import timing
from tdnet.support.threads import serial_blas
from tdnet_kernels.tucker.colours import contrast, fitted_factor

# With the light network a factor raises PSNR too, but lowers SSIMULACRA 2 about as often as not.
NETWORKS = ("compact",)
# Savings are shares of the file, at equal PSNR. On validation pictures the forecast is up to
# 0.04 too hopeful, and below the first of these the gain is too small for a trial's time.
_WORTH_A_TRIAL, _SURE = 0.01, 0.06
_BLOCKS_TO_JUDGE, _BLOCKS_TO_FIT = 256, 1024
_LEAST_ON_THE_WHOLE, _LEAST_ON_PATCHES = 0.003, 0.01
_DOUBT = 0.25  # of what the forecast takes a decibel to be worth
_FINER = 0.97  # a step this much finer keeps the PSNR, though brightness is turned down a little
_PATCH, _PATCHES_A_SIDE = 128, 5  # a larger picture is tried on this much of it
_ROUNDING_ERROR = 1.5 / 12 / 255**2  # of the turned bytes on the way out, and some on the way in
_NEAR = STEP_CODES_PER_OCTAVE // 2  # a search for a target keeps its choice over steps this close


class _Candidate(NamedTuple):
    factor: bytes
    saving: float
    share_a_decibel: float  # by which the file grows


class ColourChoice:
    """For one picture, at any step."""

    def __init__(self, rgb: Pixels, pipeline: Pipeline) -> None:
        self._rgb, self._pipeline = rgb, pipeline
        self._factors: dict[int, bytes | None] = {}  # by step code
        self.tried: dict[Header, list[bytes]] = {}  # the tiles that a trial has already written

    def header(self, plain: Header) -> Header:
        """With a factor, if one pays."""
        manifest = self._pipeline.model.manifest
        if plain.grey or manifest.arch not in NETWORKS or manifest.layer != "aligned":
            return plain
        near = (code for code in self._factors if abs(code - plain.step_code) <= _NEAR)
        code = next(near, plain.step_code)
        if code not in self._factors:
            self._factors[code] = self._paying_factor(plain)
        factor = self._factors[code]
        return plain if factor is None else _with_factor(plain, factor)

    def _paying_factor(self, plain: Header) -> bytes | None:
        with timing.stage("tucker"), serial_blas.held():
            found = _candidate(self._rgb, self._pipeline.model.manifest.arch, plain.step_code)
        if found and (found.saving >= _SURE or self._wins_a_trial(found, plain)):
            return found.factor
        return None

    def _wins_a_trial(self, candidate: _Candidate, plain: Header) -> bool:
        whole = np.asarray(self._rgb)
        rgb = _patches(whole)
        height, width, _ = rgb.shape
        plain = plain._replace(width=width, height=height)
        factor_size = COLOUR_FACTOR_SIZE * rgb.size / whole.size

        def size_and_psnr(header: Header) -> tuple[float, float]:
            pipeline, truncation = self._pipeline, self._pipeline.model.truncation(header.group)
            step = step_of(header.step_code)
            codes = pipeline.map_tiles(rgb, header, step, truncation, lambda _, code: code)
            tiles = pipeline.write(codes, header)
            if rgb is whole:
                self.tried[header] = tiles
            decoded = pipeline.synthesise(codes, header, Box(0, 0, width, height))
            size = 1 + sum(map(len, tiles)) + (factor_size + 2 * len(tiles)) * bool(header.colours)
            return size, psnr(rgb, decoded)

        plain_size, plain_psnr = size_and_psnr(plain)
        size, decibels = size_and_psnr(_with_factor(plain, candidate.factor))
        worth = candidate.share_a_decibel * (decibels - plain_psnr)
        saving = math.log(plain_size / size) + worth - _DOUBT * abs(worth)
        return saving >= (_LEAST_ON_THE_WHOLE if rgb is whole else _LEAST_ON_PATCHES)


def _with_factor(plain: Header, factor: bytes) -> Header:
    """The step shrinks as the turned picture does, which keeps the quality."""
    code = step_code(step_of(plain.step_code) * contrast(factor) * _FINER)
    return plain._replace(colours=factor, step_code=code)


def _candidate(rgb: Pixels, arch: str, code: int) -> _Candidate | None:
    forecast, codes = Forecast(rgb, arch, 0), np.array([code, code - _NEAR / 4])
    sizes, decibels = forecast.size(codes), forecast.psnr(codes)
    _, saved = best_turn(rgb, step_of(code), _BLOCKS_TO_JUDGE)
    if saved * sizes[0] <= COLOUR_FACTOR_SIZE:
        return None
    saved -= COLOUR_FACTOR_SIZE / sizes[0]
    share_a_decibel = math.log(sizes[1] / sizes[0]) / (decibels[1] - decibels[0])

    def saving_at(share_of_contrast: float) -> float:
        added = _ROUNDING_ERROR / share_of_contrast**2 * 10 ** (decibels[0] / 10)
        return float(saved - share_a_decibel * 10 * math.log10(1 + added))

    if saving_at(1) < _WORTH_A_TRIAL:  # before the whole picture has to be looked at
        return None
    whole = np.asarray(rgb)
    factor = fitted_factor(whole, best_turn(whole, step_of(code), _BLOCKS_TO_FIT)[0])
    return _Candidate(factor, saving_at(contrast(factor)), share_a_decibel)


def _patches(rgb: Pixels) -> Pixels:
    """The picture itself if it is small, or else evenly spread bands of its rows and columns."""
    most = _PATCH * _PATCHES_A_SIDE
    if rgb.shape[0] * rgb.shape[1] <= most**2:
        return rgb

    def spread(length: int) -> NDArray[np.intp]:
        if length <= most:
            return np.arange(length)
        middles = (np.arange(_PATCHES_A_SIDE) + 0.5) * length / _PATCHES_A_SIDE
        return ((middles - _PATCH / 2).astype(np.intp)[:, None] + np.arange(_PATCH)).ravel()

    return rgb[np.ix_(spread(rgb.shape[0]), spread(rgb.shape[1]))]
