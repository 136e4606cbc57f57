"""What is fitted to symbols and not learned: Lloyd boundaries and CABAC's start states."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from tdnet.engine.steps import log_step_of, step_code
from tdnet_export.tables import integer_tables
from tdnet_kernels._native import TILE
from tdnet_kernels.entropy.coder import COUNTS_SHAPE, TileCoder
from tdnet_kernels.tiles import TileCode
from tdnet_kernels.tucker import layer
from tdnet_kernels.tucker.quantizer import lloyd_boundaries
from tdnet_train.trainable import TrainableCodec, code_tiles

RatePoint = tuple[float, int | None]  # a step, and a group or None for full rank


def _latent(codec: TrainableCodec, picture: Tensor, step: float) -> Tensor:
    return codec.network.encode(picture[None], picture.new_full((1, 1, 1, 1), step))


def _latents_by_group(codec: TrainableCodec, picture: Tensor) -> Iterator[Tensor]:
    steps = [group.step for group in codec.settings.groups]
    if codec.learns_rate:
        return (_latent(codec, picture, step) for step in steps)
    unit = _latent(codec, picture, 1)  # the paper's costly encoder does not depend on the step
    return (unit / step for step in steps)


@torch.no_grad()
def fit_boundaries(codec: TrainableCodec, tiles: Tensor, crop_side: int) -> list[tuple[float, ...]]:
    """Lloyd's boundaries for each group, from pictures of one whole tile.

    The core's largest value grows with the tile, so smaller ones, as at a picture's edge and in
    training (`crop_side` positions), are cut from them and counted too.
    """
    groups = codec.settings.groups
    magnitudes: list[list[Tensor]] = [[] for _ in groups]
    for picture in tiles:
        for index, latent in enumerate(_latents_by_group(codec, picture)):
            for side in {TILE, TILE // 2, crop_side}:
                tile = latent[0, :, :side, :side].permute(1, 2, 0).contiguous()
                core = layer.decompose(tile, codec.truncation(index + 1)).core
                magnitudes[index].append(core[core != 0].abs())
    return [
        lloyd_boundaries(_samples(cores, codec.settings.arch).cpu().numpy(), group.chunks)
        for cores, group in zip(magnitudes, groups, strict=True)
    ]


def _samples(cores: Sequence[Tensor], arch: str) -> Tensor:
    samples = torch.cat([*cores, cores[0].new_zeros(1)])
    if arch != "paper":
        return samples
    # The sigmoid's mean gives each core one huge value. Unclipped, its sizes take a chunk each.
    return samples.clamp(max=min((float(core.max()) for core in cores if len(core)), default=0))


@torch.no_grad()
def count_decisions(codec: TrainableCodec, tiles: Tensor, points: Sequence[RatePoint]) -> None:
    """Run the real coder on the tiles, at the rate points in turn, and keep what it counted."""
    coder, counts = TileCoder(integer_tables(codec)), np.zeros(COUNTS_SHAPE, np.int64)
    for index, picture in enumerate(tiles):
        step, group = points[index % len(points)]
        truncation = None if group is None else codec.truncation(group)
        code = code_tiles(_latent(codec, picture, step), truncation)
        arrays = [part[0].cpu().numpy() for part in (code.symbols, *code.factors)]
        ranges = code.ranges[0].cpu().numpy() if truncation else None
        tile = TileCode(arrays[0], tuple(arrays[1:]), ranges)
        coder.tally(tile, log_step_of(step_code(step)), truncation, counts)
    codec.decision_counts.copy_(torch.from_numpy(counts))
