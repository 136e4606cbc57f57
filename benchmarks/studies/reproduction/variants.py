"""A variant is a trained network behind another layer.

Its weights stay, and all that depends on the layer is fitted again: the boundaries, by Lloyd's
algorithm, the context model and CABAC's start states.
"""

from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from tdnet_kernels._native import TILE
from tdnet_train.checkpoint import load_checkpoint, save_checkpoint
from tdnet_train.data.pictures import fixed_crops, scan
from tdnet_train.entropy.bottleneck import through_layer
from tdnet_train.entropy.tile_bits import mean_slopes
from tdnet_train.loop.calibration import RatePoint, count_decisions, fit_boundaries
from tdnet_train.recipes import RECIPES
from tdnet_train.settings import TILE_PIXELS
from tdnet_train.trainable import TrainableCodec

_STEPS_A_TILE, _MOST_TILES = 6, 400
_CALIBRATION_TILES = 24
_LEARNING_RATE = 3e-3


def save_with_layer(source: Path, layer: str, pictures: Path, steps: int, path: Path) -> None:
    trained, recipe = load_checkpoint(source)[0], RECIPES["paper"]
    groups = tuple(replace(group, boundaries=()) for group in trained.settings.groups)
    codec = TrainableCodec(replace(trained.settings, layer=layer, groups=groups))
    codec.load_state_dict(trained.state_dict())
    count = min(max(steps // _STEPS_A_TILE, 1), _MOST_TILES)
    tiles = fixed_crops(scan(pictures, 0, False).training, count, TILE_PIXELS)
    if layer == "paper":
        codec.set_boundaries(fit_boundaries(codec, recipe, tiles[:_CALIBRATION_TILES], TILE))
    points = [RatePoint(group.step, number) for number, group in enumerate(groups, start=1)]
    _fit_context(codec, tiles, steps)
    count_decisions(codec, recipe, tiles[:_CALIBRATION_TILES], points)
    save_checkpoint(path, codec)


def _fit_context(codec: TrainableCodec, tiles: Tensor, steps: int) -> None:
    groups, one = codec.settings.groups, torch.ones(1, 1, 1, 1)
    with torch.no_grad():
        latents = [codec.network.encode(tile[None], one) for tile in tiles]
    optimiser = torch.optim.Adam(codec.bits.parameters(), _LEARNING_RATE)
    decay = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, steps)
    random = torch.Generator().manual_seed(0)
    for index in range(steps):
        number = index % len(groups) + 1
        step = groups[number - 1].step * one
        latent = latents[int(torch.randint(len(latents), (), generator=random))] / step
        rounding, kept, _ = through_layer(latent, codec.truncation(number))
        bits = codec.bits(rounding, kept, mean_slopes(codec.network, rounding.symbols), step)
        optimiser.zero_grad()
        bits.mean().backward()
        optimiser.step()
        decay.step()
