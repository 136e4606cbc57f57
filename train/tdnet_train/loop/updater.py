"""One iteration: a batch through the codec, and an update of the weights.

Without the Tucker layer, whose eigenproblems make a GPU report back, it copies nothing from the
host and never waits for the device.
"""

from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from tdnet_kernels.tiles import Truncation
from tdnet_train.devices import seeded
from tdnet_train.entropy.bottleneck import Sent, joined
from tdnet_train.fusion import fusing
from tdnet_train.loop.processes import Machine
from tdnet_train.loop.replay import Replayed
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
        self._replayed = Replayed(self._learn) if machine.replays else None

    def state(self) -> dict[str, Any]:
        return {"optimiser": self._optimiser.state_dict(), "scaler": self._scaler.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        self._optimiser.load_state_dict(state["optimiser"])
        if state["scaler"]:
            self._scaler.load_state_dict(state["scaler"])

    def update(self, pictures: Tensor, schedule: Schedule, ahead: int = 0) -> Tensor:
        """Gives the loss, or NaN if its gradient was not finite.

        `ahead` counts the iterations that the schedule has not yet been told of.
        """
        group, count = schedule.group, len(pictures)
        full_rank = count if group is None else self._recipe.full_rank_crops(count)
        steps = self._random_steps(full_rank, schedule.position.iteration + ahead)
        self._optimiser.prepare(self._recipe.learning_rates(self._run, schedule))
        if group is None:
            loss = (self._replayed or self._learn)(pictures, steps)
        else:
            self._replayed = None  # its memory is needed
            layered = steps.new_full(
                (count - full_rank,), self.codec.settings.groups[group - 1].step
            )
            steps, truncation = torch.cat([steps, layered]), self.codec.truncation(group)
            loss = self._learn(pictures, steps, truncation, schedule.phase == "decoder")
        self._optimiser.settle()
        return loss

    def _learn(
        self,
        pictures: Tensor,
        steps: Tensor,
        truncation: Truncation | None = None,
        decoder_alone: bool = False,
    ) -> Tensor:
        codec, recipe, precision = self.codec, self._recipe, self._machine.mixed_precision
        send = partial(self._send, truncation=truncation)
        # Weights that autocast had cached would not follow a replayed update.
        autocast = torch.autocast(
            pictures.device.type, precision, enabled=precision is not None, cache_enabled=False
        )
        with fusing(self._machine.compiles):
            with autocast:
                output = self._parallel(pictures, steps, send, not decoder_alone)
            loss = recipe.loss(codec, output, pictures, steps, self._run.loss).mean()
        codec.zero_grad()
        torch.autograd.backward(self._scaler.scale(recipe.objective(loss, output)))
        if decoder_alone:
            for part in codec.network.shared_parts():
                part.zero_grad()
        optimiser = cast(torch.optim.Optimizer, self._optimiser)
        self._scaler.unscale_(optimiser)
        size = torch.nn.utils.clip_grad_norm_(codec.parameters(), recipe.gradient_limit)
        self._scaler.step(optimiser)
        self._scaler.update()
        # The scaler overflows on purpose, and skips those updates.
        return loss.detach() if self._scaler.is_enabled() else loss.detach() + 0 * size

    def _send(self, latent: Tensor, truncation: Truncation | None) -> Sent:
        """The recipe says how many crops, from the first, go round the layer."""
        full_rank = self._recipe.full_rank_crops(len(latent))
        if truncation is None or full_rank == 0:
            return self._recipe.send(latent, truncation)
        unlayered = self._recipe.send(latent[:full_rank], None)
        return joined(unlayered, self._recipe.send(latent[full_rank:], truncation))

    def _random_steps(self, count: int, iteration: int) -> Tensor:
        """Log-uniform over the trained range, one in each equal part of it."""
        device, rank = self._machine.processes.device, self._machine.processes.rank
        random = seeded(device, self._run.seed, rank, iteration, 1)
        within = torch.rand(count, generator=random, device=device)
        low, high = TRAINED_STEPS
        steps: Tensor = low * (high / low) ** (
            (torch.arange(count, device=device) + within) / count
        )
        return steps
