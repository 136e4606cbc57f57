"""The training loop: steps, validation, checkpoints and exact resume."""

import itertools
import math
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from tdnet.bitstream.tiling import STRIDE
from tdnet.errors import TDNetError
from tdnet.support.terminal import print_message, progress
from tdnet_train.checkpoint import save_checkpoint
from tdnet_train.data.pictures import Batches, PictureSet, fixed_crops
from tdnet_train.loop.calibration import RatePoint, count_decisions, fit_boundaries
from tdnet_train.loop.processes import Cluster
from tdnet_train.networks.compact import TRAINED_STEPS
from tdnet_train.recipes.losses import distortion, paper_loss, rate_distortion_loss
from tdnet_train.recipes.optimiser import make_optimiser
from tdnet_train.recipes.schedule import Budget, Position, Schedule
from tdnet_train.settings import TILE_PIXELS, RunSettings
from tdnet_train.trainable import Output, TrainableCodec

BEST, LAST = "best.pt", "last.pt"
_FULL_RANK_STEPS = (0.035, 0.07, 0.13, 0.24, 0.45, 0.8)
_GRADIENT_LIMIT = 3


@dataclass(frozen=True)
class Machine:
    """How a run is carried out. It may differ when the run is resumed."""

    cluster: Cluster
    workers: int = 0
    mixed_precision: torch.dtype | None = None
    quiet: bool = False


class Trainer:
    def __init__(
        self,
        codec: TrainableCodec,
        pictures: PictureSet,
        run: RunSettings,
        budget: Budget,
        machine: Machine,
        folder: Path,
        resumed: dict[str, Any] | None = None,
    ) -> None:
        self._pictures, self._run, self._machine, self._folder = pictures, run, machine, folder
        self._budget, self._cluster = budget, machine.cluster
        self._device = machine.cluster.device
        self.codec = codec.to(self._device)
        self._parallel = self._cluster.wrap(self.codec)
        self._optimiser = make_optimiser(codec, run.learning_rate)
        self._scaler = torch.GradScaler(
            self._device.type, enabled=machine.mixed_precision == torch.float16
        )
        position = Position()
        if resumed:
            position = Position(**resumed["position"])
            self._optimiser.load_state_dict(resumed["optimiser"])
            if resumed["scaler"]:
                self._scaler.load_state_dict(resumed["scaler"])
        steps_per_pass = pictures.training_pixels // (run.batch * self._cluster.size * run.crop**2)
        self.schedule = Schedule(
            codec.settings.arch, budget, run.pretrain, run.training_groups, steps_per_pass, position
        )
        self._writer: Any = None
        self._stop_asked = False

    def train(self) -> bool:
        """Returns False if a signal stopped the run; last.pt then resumes it."""
        schedule, position = self.schedule, self.schedule.position
        shown = self._cluster.leads and not self._machine.quiet
        with ExitStack() as stack:
            stack.enter_context(self._stopping_between_steps())
            if self._cluster.leads:
                from torch.utils.tensorboard import SummaryWriter

                self._writer = SummaryWriter(str(self._folder), purge_step=position.step + 1)
                stack.callback(self._writer.close)
            advance = stack.enter_context(progress("training", self._budget.steps, shown))
            advance(advance=position.step)
            batches, stop = self._batches(), False
            while not (schedule.finished or stop):
                started, phase = time.monotonic(), schedule.phase
                if phase != "pretrain" and position.fitted_phase != position.phase:
                    self._fit_boundaries()
                    position.fitted_phase = position.phase
                wanted, pictures = time.monotonic(), next(batches)
                waited = time.monotonic() - wanted
                loss = self._step(pictures)
                # Averaged, so that all processes take the same turns.
                loss, seconds, asked = self._cluster.mean(
                    loss, time.monotonic() - started, self._stop_asked
                )
                if not math.isfinite(loss):
                    raise self._diverged()
                stop = asked > 0
                schedule.advance(loss, seconds)
                advance(f"{phase}, loss {loss:.4g}")
                self._log({f"loss/{phase}": loss, "rate": self._optimiser.param_groups[0]["lr"]})
                self._log({"seconds/step": seconds, "seconds/waiting for data": waited})
                due = schedule.finished or position.step % self._run.validate_every == 0
                if due:
                    self._validate(phase)
                if (due or stop) and self._cluster.leads:
                    self._save_last()
        return schedule.finished

    def _batches(self) -> Iterator[Tensor]:
        run = self._run
        seed = (run.seed, self._cluster.rank)
        loader = DataLoader(
            Batches(self._pictures.training, run.crop, run.batch, run.augment, seed),
            batch_size=None,
            sampler=itertools.count(self.schedule.position.step),
            num_workers=self._machine.workers,
            pin_memory=self._device.type == "cuda",
        )
        for batch in loader:
            if isinstance(batch, TDNetError):
                raise batch
            yield batch.to(self._device, non_blocking=True)

    def _step(self, pictures: Tensor) -> float:
        codec, schedule, group = self.codec, self.schedule, self.schedule.group
        # Half of each batch stays at full rank, so that full rank loses nothing to the groups.
        unlayered = len(pictures) if group is None else len(pictures) // 2 * codec.learns_rate
        steps = self._draw_steps(unlayered, len(pictures), group)
        truncation = None if group is None else codec.truncation(group)
        precision = self._machine.mixed_precision
        with torch.autocast(self._device.type, precision, enabled=precision is not None):
            output = self._parallel(
                pictures, steps, truncation, unlayered, schedule.phase != "decoder"
            )
        loss = self._loss(output, pictures, steps).mean()
        self._optimiser.zero_grad()
        # The paper's context model is fitted on the side: its gradient reaches nothing else.
        self._scaler.scale(loss if codec.learns_rate else loss + output.bpp.mean()).backward()
        if schedule.phase == "decoder" and codec.learns_rate:
            codec.network.get_parameter("channel_steps.slope").grad = None  # the encoder's too
        self._scaler.unscale_(self._optimiser)
        limit = _GRADIENT_LIMIT if codec.learns_rate else math.inf
        size = torch.nn.utils.clip_grad_norm_(codec.parameters(), limit)
        if not (size.isfinite() or self._scaler.is_enabled()):  # the scaler skips such steps itself
            return math.nan
        for parameters in self._optimiser.param_groups:
            parameters["lr"] = parameters["full_rate"] * schedule.rate_factor
        self._scaler.step(self._optimiser)
        self._scaler.update()
        return loss.item()

    def _draw_steps(self, unlayered: int, count: int, group: int | None) -> Tensor:
        """Log-uniform and evenly spread for the unlayered crops; the group's own for the others."""
        seed = [self._run.seed, self._cluster.rank, self.schedule.position.step, 1]
        spread = (np.arange(unlayered) + np.random.default_rng(seed).random(unlayered)) / max(
            unlayered, 1
        )
        low, high = TRAINED_STEPS
        fixed = [self.codec.settings.groups[group - 1].step] * (count - unlayered) if group else []
        steps = [*(low * (high / low) ** spread), *fixed]
        return torch.tensor(steps, dtype=torch.float32, device=self._device)

    def _loss(self, output: Output, pictures: Tensor, steps: Tensor) -> Tensor:
        if self.codec.learns_rate:
            return rate_distortion_loss(output, pictures, steps, self._run.loss)
        return paper_loss(output, pictures, self._run.loss)

    def _diverged(self) -> TDNetError:
        kept = f"{BEST} is as it was" if (self._folder / BEST).exists() else "nothing was saved"
        return TDNetError(
            f"the loss or its gradient became NaN or infinite by step "
            f"{self.schedule.position.step + 1}, and {kept}; start a new run with a lower --lr."
        )

    @cached_property
    def _rate_points(self) -> list[RatePoint]:
        groups = self.codec.settings.groups
        layered = [(groups[number - 1].step, number) for number in self._run.training_groups]
        return [*((step, None) for step in _FULL_RANK_STEPS if self.codec.learns_rate), *layered]

    def _sample_size(self, most: int) -> int:
        """Fewer in a short run, which would otherwise spend most of its time on measuring."""
        length = min(self._budget.steps or math.inf, 100 * (self._budget.minutes or math.inf))
        return int(max(min(most, length / 20), 2))

    def _whole_tiles(self, most: int) -> Tensor:
        count = self._sample_size(most)
        return fixed_crops(self._pictures.training, count, TILE_PIXELS).to(self._device)

    def _fit_boundaries(self) -> None:
        if self.codec.settings.layer == "paper":
            found = []
            if self._cluster.leads:
                found = fit_boundaries(self.codec, self._whole_tiles(12), self._run.crop // STRIDE)
            self.codec.set_boundaries(self._cluster.from_leader(found))

    @torch.no_grad()
    def _validate(self, phase: str) -> None:
        """Score the held-out crops as deployed, in every phase alike, and keep the best model."""
        if not all(weight.isfinite().all() for weight in self.codec.parameters()):
            raise self._diverged()
        if phase == "pretrain":  # best.pt must be fit to export whenever it is written
            self._fit_boundaries()
        if not self._cluster.leads:
            return
        position = self.schedule.position
        crops = fixed_crops(self._pictures.held_out, self._sample_size(24), self._run.crop)
        crops = crops.to(self._device)
        scores = [self._score(crops, step, group) for step, group in self._rate_points]
        score = sum(scores) / len(scores)
        self._log({"held out/loss": score})
        improved = score < position.best_score
        if improved:
            position.best_score = score
            many = self.schedule.finished and self.codec.learns_rate
            count_decisions(self.codec, self._whole_tiles(300 if many else 12), self._rate_points)
            save_checkpoint(self._folder / BEST, self.codec, trained=self._history())
        if not self._machine.quiet:
            print_message(
                f"step {position.step} ({phase}, {position.seconds / 60:.1f} min): "
                f"held-out loss {score:.5g}{', the best so far' if improved else ''}"
            )

    def _score(self, crops: Tensor, step: float, group: int | None) -> float:
        name = f"step {step}" if group is None else f"group {group}"
        truncation = None if group is None else self.codec.truncation(group)
        steps = crops.new_full((len(crops),), step)
        parts = zip(*(torch.split(whole, self._run.batch) for whole in (crops, steps)), strict=True)
        outputs = [self.codec(*part, truncation) for part in parts]
        output = Output(*map(torch.cat, zip(*outputs, strict=True)))
        decoded = output.final.clamp(0, 1)
        psnr = -10 * distortion(decoded, crops, "mse").clamp(min=1e-10).log10().mean()
        self._log({f"psnr/{name}": psnr.item(), f"bpp/{name}": output.bpp.mean().item()})
        samples = torch.cat([crops[:4], decoded[:4]], dim=2)
        self._writer.add_images(f"samples/{name}", samples, self.schedule.position.step)
        return self._loss(output, crops, steps).mean().item()

    def _log(self, values: dict[str, float]) -> None:
        for name, value in values.items() if self._writer else ():
            self._writer.add_scalar(name, value, self.schedule.position.step)

    def _history(self) -> dict[str, Any]:
        position = self.schedule.position
        return {"steps": position.step, "seconds": position.seconds, "run": asdict(self._run)}

    def _save_last(self) -> None:
        save_checkpoint(
            self._folder / LAST,
            self.codec,
            trained=self._history(),
            data=self._pictures.fingerprint,
            position=asdict(self.schedule.position),
            optimiser=self._optimiser.state_dict(),
            scaler=self._scaler.state_dict(),
        )

    @contextmanager
    def _stopping_between_steps(self) -> Iterator[None]:
        def ask_to_stop(*_: object) -> None:
            self._stop_asked = True

        previous = {
            kind: signal.signal(kind, ask_to_stop) for kind in (signal.SIGINT, signal.SIGTERM)
        }
        try:
            yield
        finally:
            for kind, handler in previous.items():
                signal.signal(kind, handler)
