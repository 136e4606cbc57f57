"""This finds where the decibels go, from the PSNR as each part of the layer joins the network.

These pictures are not files, since only the whole layer makes one.
"""

from collections.abc import Sequence
from statistics import fmean

import numpy as np
import torch

from tdnet.bitstream.tiling import STRIDE, latent_grid, tiles_touching
from tdnet.metrics.psnr import psnr
from tdnet_bench.samples import Sample
from tdnet_kernels.tiles import Array, Truncation
from tdnet_kernels.tucker import decomposition, quantizer
from tdnet_train.trainable import TrainableCodec


@torch.no_grad()
def psnr_by_part(codec: TrainableCodec, samples: Sequence[Sample]) -> list[dict[str, float]]:
    """For each group it gives the means over the pictures."""
    rows = [_picture_psnrs(codec, np.asarray(sample.load())) for sample in samples]
    return [
        {part: fmean(row[index][part] for row in rows) for part in parts}
        for index, parts in enumerate(rows[0])
    ]


def _picture_psnrs(codec: TrainableCodec, pixels: Array) -> list[dict[str, float]]:
    height, width = pixels.shape[:2]
    network, one, grid = codec.network, torch.ones(1, 1, 1, 1), latent_grid(width, height, 1)
    padded = np.pad(pixels, ((0, -height % STRIDE), (0, -width % STRIDE), (0, 0)), "edge")
    latent = network.encode_pixels(torch.from_numpy(padded)[None], one)[0].numpy()

    def score(received: Array) -> float:
        decoded = network.decode_pixels(torch.from_numpy(received)[None], one)[0].numpy()
        return psnr(pixels, decoded[:height, :width])

    alone, found = score(latent), []
    for number, group in enumerate(codec.settings.groups, start=1):
        truncated, quantized = np.empty_like(latent), np.empty_like(latent)
        for tile in tiles_touching(grid, grid):
            place = tile.within(grid)
            parts = _in_exact_factors(latent[place] / group.step, codec.truncation(number))
            truncated[place], quantized[place] = (group.step * part for part in parts)
        found.append(
            {"network alone": alone, "truncation": score(truncated), "quantizer": score(quantized)}
        )
    return found


def _in_exact_factors(tile: Array, truncation: Truncation) -> tuple[Array, Array]:
    """It gives the tile after truncation, and after the core's quantizer too."""
    ranks = truncation.tile_ranks(*tile.shape)
    found = decomposition.hooi(tile, ranks, truncation.sweeps)
    factors = [basis[:, :rank] for (_, basis), rank in zip(found, ranks, strict=True)]
    core, at_maxima = decomposition.project(tile, factors), truncation.levels_at_maxima
    ranges = quantizer.measured_ranges(core, truncation.boundaries)
    rounded = quantizer.dequantize(quantizer.quantize(core, ranges, at_maxima), ranges, at_maxima)
    return decomposition.expand(core, factors), decomposition.expand(rounded, factors)
