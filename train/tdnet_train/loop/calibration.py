"""What is fitted to symbols and not learned: chunk boundaries and CABAC's start states."""

from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tdnet.model.steps import log_step_of, step_code
from tdnet_kernels._native import TILE
from tdnet_kernels.entropy.coder import COUNTS_SHAPE, TileCoder
from tdnet_kernels.tiles import TileCode
from tdnet_kernels.tucker import layer
from tdnet_train.entropy.bottleneck import code_tiles
from tdnet_train.entropy.tables import integer_tables
from tdnet_train.recipes import Recipe
from tdnet_train.trainable import TrainableCodec


class RatePoint(NamedTuple):
    step: float
    group: int | None  # None is full rank


@torch.no_grad()
def fit_boundaries(
    codec: TrainableCodec, recipe: Recipe, tiles: Iterable[Tensor], crop_side: int
) -> list[tuple[float, ...]]:
    """The chunks' boundaries for each group (Algorithm 2, lines 3 to 7), from pictures of one tile.

    The core's largest value grows with the tile, so smaller ones, as at a picture's edge and in
    training (`crop_side` positions), are cut from them and counted too.
    """
    groups = codec.settings.groups
    magnitudes: list[list[Tensor]] = [[] for _ in groups]
    for picture in tiles:
        for index, latent in enumerate(recipe.latents(codec, picture, (g.step for g in groups))):
            for side in {TILE, TILE // 2, crop_side}:
                tile = latent[0, :, :side, :side].permute(1, 2, 0).contiguous()
                core = layer.exact_core(tile, codec.truncation(index + 1))
                magnitudes[index].append(core[core != 0].abs())
    return [
        recipe.boundaries(cores, codec.truncation(number))
        for number, cores in enumerate(magnitudes, start=1)
    ]


@torch.no_grad()
def count_decisions(
    codec: TrainableCodec, recipe: Recipe, tiles: Iterable[Tensor], points: Sequence[RatePoint]
) -> None:
    """Run the real coder on the tiles, at the rate points in turn, and keep what it counted.

    If there are fewer than the recipe asks for, the model's earlier counts make up the rest.
    """
    coder, counts = TileCoder(integer_tables(codec)), np.zeros(COUNTS_SHAPE, np.int64)
    missing = recipe.final_calibration_tiles
    for picture, (step, group) in zip(tiles, cycle(points)):
        missing -= 1
        truncation = None if group is None else codec.truncation(group)
        (latent,) = recipe.latents(codec, picture, [step])
        code = code_tiles(latent, truncation)
        arrays = [part[0].cpu().numpy() for part in (code.symbols, *code.factors)]
        ranges = code.ranges[0].cpu().numpy() if truncation else None
        tile = TileCode(arrays[0], tuple(arrays[1:]), ranges)
        coder.tally(tile, log_step_of(step_code(step)), truncation, counts)
    earlier = codec.decision_counts.cpu() * (max(missing, 0) / recipe.final_calibration_tiles)
    codec.decision_counts.copy_(torch.from_numpy(counts) + earlier.round())
