"""One iteration: a batch through the codec, and an update of the weights."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tdnet_kernels.tiles import Truncation
from tdnet_train.entropy.bottleneck import Sent, joined
from tdnet_train.fusion import fusing
from tdnet_train.loop.processes import Machine
from tdnet_train.networks.base import TRAINED_STEPS
from tdnet_train.recipes import Recipe
from tdnet_train.recipes.schedule import Schedule
from tdnet_train.settings import RunSettings
from tdnet_train.trainable import TrainableCodec


class Updater:
    def __init__(
        self, codec: TrainableCodec, recipe: Recipe, run: RunSettings, machine: Machine
    ) -> None:
        self.codec = codec
        self._recipe, self._run, self._machine = recipe, run, machine
        self._parallel = machine.processes.wrap(codec)
        self._optimiser = recipe.optimiser(codec)
        self._scaler = torch.GradScaler(
            machine.processes.device.type, enabled=machine.mixed_precision == torch.float16
        )

    def state(self) -> dict[str, Any]:
        return {"optimiser": self._optimiser.state_dict(), "scaler": self._scaler.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        self._optimiser.load_state_dict(state["optimiser"])
        if state["scaler"]:
            self._scaler.load_state_dict(state["scaler"])

    def update(self, pictures: Tensor, schedule: Schedule) -> float:
        """Returns the loss, or NaN if its gradient was not finite and nothing was changed."""
        codec, recipe, group = self.codec, self._recipe, schedule.group
        count = len(pictures)
        full_rank = count if group is None else recipe.full_rank_crops(count)
        steps = self._random_steps(full_rank, schedule.position.iteration)
        truncation = None
        if group is not None:
            steps += [codec.settings.groups[group - 1].step] * (count - full_rank)
            truncation = codec.truncation(group)
        crop_steps = pictures.new_tensor(steps)
        send = partial(self._send, full_rank=full_rank, truncation=truncation)
        decoder_alone = schedule.phase == "decoder"

        precision = self._machine.mixed_precision
        with fusing(self._machine.compiles):
            with torch.autocast(pictures.device.type, precision, enabled=precision is not None):
                output = self._parallel(pictures, crop_steps, send, not decoder_alone)
            loss = recipe.loss(codec, output, pictures, crop_steps, self._run.loss).mean()
        self._optimiser.zero_grad()
        torch.autograd.backward(self._scaler.scale(recipe.objective(loss, output)))
        if decoder_alone:
            for part in codec.network.shared_parts():
                part.zero_grad()
        return loss.item() if self._apply_gradients(schedule) else math.nan

    def _send(self, latent: Tensor, full_rank: int, truncation: Truncation | None) -> Sent:
        """The first `full_rank` crops go round the layer."""
        if full_rank in (0, len(latent)):
            return self._recipe.send(latent, truncation)
        unlayered = self._recipe.send(latent[:full_rank], None)
        return joined(unlayered, self._recipe.send(latent[full_rank:], truncation))

    def _random_steps(self, count: int, iteration: int) -> list[float]:
        """Log-uniform over the trained range, one in each equal part of it."""
        seed = [self._run.seed, self._machine.processes.rank, iteration, 1]
        places = (np.arange(count) + np.random.default_rng(seed).random(count)) / max(count, 1)
        low, high = TRAINED_STEPS
        return list(low * (high / low) ** places)

    def _apply_gradients(self, schedule: Schedule) -> bool:
        self._scaler.unscale_(self._optimiser)
        size = torch.nn.utils.clip_grad_norm_(self.codec.parameters(), self._recipe.gradient_limit)
        if not (size.isfinite() or self._scaler.is_enabled()):  # the scaler skips those itself
            return False
        learning_rates = self._recipe.learning_rates(self._run, schedule)
        for group, learning_rate in zip(self._optimiser.param_groups, learning_rates, strict=True):
            group["lr"] = learning_rate
        self._scaler.step(self._optimiser)
        self._scaler.update()
        return True
