"""The training loop: when to update, calibrate, validate and save. It resumes exactly."""

import itertools
import math
import time
from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import msgspec
from torch import Tensor
from torch.utils.data import DataLoader

from tdnet.bitstream.tiling import STRIDE
from tdnet.errors import TDNetError
from tdnet.support.terminal import print_message, progress
from tdnet_train.checkpoint import checked, save_checkpoint
from tdnet_train.data.pictures import Batches, PictureSet, fixed_crops
from tdnet_train.loop import stopping
from tdnet_train.loop.calibration import count_decisions, fit_boundaries
from tdnet_train.loop.curves import Curves
from tdnet_train.loop.processes import Machine
from tdnet_train.loop.updater import Updater
from tdnet_train.loop.validation import held_out_loss, rate_points
from tdnet_train.recipes import recipe_for
from tdnet_train.recipes.schedule import Position, Schedule
from tdnet_train.settings import TILE_PIXELS, Budget, RunSettings
from tdnet_train.trainable import TrainableCodec

BEST, LAST = "best.pt", "last.pt"
_CALIBRATION_TILES, _HELD_OUT_CROPS = 12, 24
_ITERATIONS_A_SAMPLE = 20  # a short run would otherwise spend most of its time on measuring
_ITERATIONS_A_MINUTE = 100  # roughly, on a CPU


class Trainer:
    def __init__(
        self,
        codec: TrainableCodec,
        pictures: PictureSet,
        run: RunSettings,
        budget: Budget,
        machine: Machine,
        folder: Path,
        origin: str | None,
        resumed: dict[str, Any] | None,
    ) -> None:
        """`origin` identifies the checkpoint that the run began from, if there was one."""
        self._pictures, self._run, self._machine, self._folder = pictures, run, machine, folder
        self._processes, self._origin = machine.processes, origin
        recipe = recipe_for(codec.settings.arch, run.loss)
        self._recipe = recipe = recipe.equipped(run.loss, machine.vgg, self._processes.device)
        self.codec = codec.to(self._processes.device)
        self._updater = Updater(self.codec, recipe, run, machine)
        position = Position()
        if resumed:
            position = checked(resumed, "position", Position, folder / LAST)
            self._updater.restore(resumed)
        timetable = recipe.timetable
        if run.pretrain is not None:
            timetable = timetable._replace(pretrain=run.pretrain)
        per_pass = pictures.training_pixels // (run.batch * self._processes.size * run.crop**2)
        self.schedule = Schedule(timetable, budget, run.training_groups, per_pass, position)

    def train(self) -> bool:
        """Returns False if a signal stopped the run; last.pt then resumes it."""
        schedule, position, leads = self.schedule, self.schedule.position, self._processes.leads
        with ExitStack() as stack:
            stop_asked = stack.enter_context(stopping.stop_requests())
            curves = stack.enter_context(closing(Curves(self._folder if leads else None, position)))
            bar = progress("training", schedule.budget.iterations, self._machine.speaks)
            advance = stack.enter_context(bar)
            advance(advance=position.iteration)
            batches, stop = stack.enter_context(closing(self._batches())), False
            while not (schedule.finished or stop):
                started, phase = time.monotonic(), schedule.phase
                if phase != "pretrain" and position.fitted_phase != position.phase:
                    self._fit_boundaries()
                    position.fitted_phase = position.phase
                wanted, pictures = time.monotonic(), next(batches)
                waited = time.monotonic() - wanted
                learning_rate, _ = self._recipe.learning_rates(self._run, schedule)
                loss = self._updater.update(pictures, schedule)
                # Averaged, so that all processes take the same turns.
                loss, seconds, asked = self._processes.mean(
                    loss, time.monotonic() - started, stop_asked()
                )
                if not math.isfinite(loss):
                    raise self._diverged()
                stop = asked > 0
                schedule.advance(loss, seconds)
                advance(f"{phase}, loss {loss:.4g}")
                curves.add({f"loss/{phase}": loss, "learning rate": learning_rate})
                curves.add({"seconds/step": seconds, "seconds/waiting for data": waited})
                due = schedule.finished or position.iteration % self._run.validate_every == 0
                if due:
                    self._keep_if_best(phase, curves)
                if (due or stop) and leads:
                    self._save_last()
        return schedule.finished

    def _batches(self) -> Generator[Tensor, None, None]:
        run, device = self._run, self._processes.device
        seed = (run.seed, self._processes.rank)
        loader = DataLoader(
            Batches(self._pictures.training, run.crop, run.batch, run.augment, seed),
            batch_size=None,
            sampler=itertools.count(self.schedule.position.iteration),
            num_workers=self._machine.workers,
            pin_memory=device.type == "cuda",
            worker_init_fn=stopping.ignore_stop_signals,
        )
        with stopping.stop_signals_held_back():
            batches = iter(loader)
        for batch in batches:
            if isinstance(batch, TDNetError):
                raise batch
            yield batch.to(device, non_blocking=True)

    def _diverged(self) -> TDNetError:
        kept = f"{BEST} is as it was" if (self._folder / BEST).exists() else "nothing was saved"
        return TDNetError(
            f"the loss or its gradient became NaN or infinite by step "
            f"{self.schedule.position.iteration + 1}, and {kept}; "
            "start a new run with a lower --lr."
        )

    def _sample(self, paths: list[Path], most: int, side: int) -> Tensor:
        """The same crops each time."""
        budget, count = self.schedule.budget, most
        if budget.iterations:
            count = min(count, budget.iterations // _ITERATIONS_A_SAMPLE)
        if budget.minutes:
            count = min(count, int(budget.minutes * _ITERATIONS_A_MINUTE / _ITERATIONS_A_SAMPLE))
        return fixed_crops(paths, max(count, 2), side).to(self._processes.device)

    def _fit_boundaries(self) -> None:
        if self.codec.settings.layer == "aligned":  # its chunks are even
            return
        found = []
        if self._processes.leads:
            tiles = self._sample(self._pictures.training, _CALIBRATION_TILES, TILE_PIXELS)
            found = fit_boundaries(self.codec, self._recipe, tiles, self._run.crop // STRIDE)
        self.codec.set_boundaries(self._processes.from_leader(found))

    def _keep_if_best(self, phase: str, curves: Curves) -> None:
        codec, recipe, position = self.codec, self._recipe, self.schedule.position
        if not all(weight.isfinite().all() for weight in codec.parameters()):
            raise self._diverged()
        if phase == "pretrain":  # best.pt must be fit to export whenever it is written
            self._fit_boundaries()
        if not self._processes.leads:
            return
        crops = self._sample(self._pictures.held_out, _HELD_OUT_CROPS, self._run.crop)
        score = held_out_loss(codec, recipe, self._run, crops, curves)
        improved = score < position.best_score
        if improved:
            position.best_score = score
            most = recipe.final_calibration_tiles if self.schedule.finished else _CALIBRATION_TILES
            tiles = self._sample(self._pictures.training, most, TILE_PIXELS)
            count_decisions(codec, recipe, tiles, rate_points(codec, recipe, self._run))
            save_checkpoint(self._folder / BEST, codec, trained=self._history())
        if self._machine.speaks:
            print_message(
                f"step {position.iteration} ({phase}, {position.seconds / 60:.1f} min): "
                f"held-out loss {score:.5g}{', the best so far' if improved else ''}"
            )

    def _history(self) -> dict[str, Any]:
        position = self.schedule.position
        return {"steps": position.iteration, "seconds": position.seconds, "run": asdict(self._run)}

    def _save_last(self) -> None:
        save_checkpoint(
            self._folder / LAST,
            self.codec,
            trained=self._history(),
            data=self._pictures.fingerprint,
            origin=self._origin,
            position=msgspec.to_builtins(self.schedule.position),
            **self._updater.state(),
        )
