"""Scoring held-out crops as they would be deployed, in every phase alike."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from tdnet_train.loop.calibration import RatePoint
from tdnet_train.loop.curves import Curves
from tdnet_train.recipes import Recipe
from tdnet_train.recipes.distortion import distortion
from tdnet_train.settings import RunSettings
from tdnet_train.trainable import TrainableCodec

_SAMPLES_SHOWN = 4
_LEAST_PIXELS = 1 << 16  # in a batch; with fewer, most of the time is Python's


def rate_points(codec: TrainableCodec, recipe: Recipe, run: RunSettings) -> list[RatePoint]:
    groups = codec.settings.groups
    layered = [RatePoint(groups[number - 1].step, number) for number in run.training_groups]
    return [*(RatePoint(step, None) for step in recipe.validation_steps), *layered]


@torch.no_grad()
def held_out_loss(
    codec: TrainableCodec, recipe: Recipe, run: RunSettings, crops: Tensor, curves: Curves
) -> float:
    """The mean over the rate points. Each point's PSNR, rate and samples go to the curves."""
    scores: list[float] = []
    for step, group in rate_points(codec, recipe, run):
        name = f"step {step}" if group is None else f"group {group}"
        send = partial(recipe.send, truncation=None if group is None else codec.truncation(group))
        losses, rates, pictures = [], [], []
        for batch in torch.split(crops, max(run.batch, _LEAST_PIXELS // run.crop**2)):
            steps = batch.new_full((len(batch),), step)
            output = codec(batch, steps, send)
            losses.append(recipe.loss(codec, output, batch, steps, run.loss))
            rates.append(output.bpp)
            pictures.append(output.final.clamp(0, 1))
        decoded = torch.cat(pictures)
        psnr = -10 * distortion(decoded, crops, "mse").clamp(min=1e-10).log10().mean()
        curves.add({f"psnr/{name}": psnr.item(), f"bpp/{name}": _mean(rates)})
        curves.show(f"samples/{name}", torch.cat([crops, decoded], dim=2)[:_SAMPLES_SHOWN])
        scores.append(_mean(losses))
    score = sum(scores) / len(scores)
    curves.add({"held out/loss": score})
    return score


def _mean(batches: Sequence[Tensor]) -> float:
    return torch.cat(list(batches)).mean().item()
