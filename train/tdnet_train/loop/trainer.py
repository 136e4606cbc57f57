"""The training loop: when to update, calibrate, validate and save. It resumes exactly."""

import math
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import torch
from torch import Tensor

from tdnet.bitstream.tiling import STRIDE
from tdnet.errors import TDNetError, notify
from tdnet.support.terminal import print_message, progress
from tdnet_train import stopping
from tdnet_train.checkpoint import checked, load_checkpoint, save_checkpoint
from tdnet_train.data.batches import batches
from tdnet_train.data.crops import Cropping
from tdnet_train.data.pictures import PictureSet, each_fixed_crop, fixed_crops
from tdnet_train.loop.calibration import count_decisions, fit_boundaries
from tdnet_train.loop.curves import Curves
from tdnet_train.loop.processes import Machine
from tdnet_train.loop.updater import Updater
from tdnet_train.loop.validation import held_out_loss, rate_points
from tdnet_train.recipes import recipe_for
from tdnet_train.recipes.schedule import Position, Schedule
from tdnet_train.settings import LOSS_REVISIONS, TILE_PIXELS, Budget, RunSettings
from tdnet_train.trainable import TrainableCodec

BEST, LAST = "best.pt", "last.pt"
_CALIBRATION_TILES, _HELD_OUT_CROPS = 12, 24
_ITERATIONS_A_SAMPLE = 20  # a short run would otherwise spend most of its time on measuring
_ITERATIONS_A_MINUTE = 100  # roughly, on a CPU
# Of a run's minutes, these are kept for the last calibration, and for saving and leaving.
_CALIBRATION_SHARE, _MOST_CALIBRATION_SECONDS, _LEAVING_SECONDS = 0.03, 60, 3


class Start(NamedTuple):
    origin: str | None  # identifies the checkpoint that the run began from, if there was one
    fine_tunes: bool  # that checkpoint is a model that the run has to beat
    resumed: dict[str, Any] | None


class Trainer:
    def __init__(
        self,
        codec: TrainableCodec,
        pictures: PictureSet,
        run: RunSettings,
        budget: Budget,
        machine: Machine,
        folder: Path,
        start: Start,
    ) -> None:
        self._pictures, self._run, self._machine, self._folder = pictures, run, machine, folder
        self._processes, self._start, self._budget = machine.processes, start, budget
        recipe = recipe_for(codec.settings.arch, run.loss)
        self._recipe = recipe = recipe.equipped(run.loss, machine.vgg, self._processes.device)
        self.codec = codec.to(self._processes.device)
        self._updater = Updater(self.codec, recipe, run, machine)
        self._counted_until = machine.started  # position.seconds holds all time before this
        position = Position()
        if start.resumed:
            position = checked(start.resumed, "position", Position, folder / LAST)
            self._updater.restore(start.resumed)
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
            self._begin(curves)
            bar = progress("training", schedule.budget.iterations, self._machine.speaks)
            advance = stack.enter_context(bar)
            advance(advance=position.iteration)
            crops, stop = stack.enter_context(closing(self._batches())), False
            while not (schedule.finished or stop):
                phase = schedule.phase
                if phase != "pretrain" and position.fitted_phase != position.phase:
                    self._fit_boundaries()
                    position.fitted_phase = position.phase
                learning_rate, _ = self._recipe.learning_rates(self._run, schedule)
                losses, times = self._burst(crops)
                # Averaged, so that all processes take the same turns.
                seconds, asked, *losses = self._processes.mean(self._lap(), stop_asked(), *losses)
                for loss in losses:
                    if not math.isfinite(loss):
                        raise self._diverged()
                    schedule.advance(loss, seconds / len(losses))
                    advance(f"{phase}, loss {loss:.4g}")
                curves.add({f"loss/{phase}": loss, "learning rate": learning_rate, **times})
                stop = asked > 0
                due = schedule.finished or position.iteration % self._run.validate_every == 0
                if due:
                    self._keep_if_best(phase, curves)
                if (due or stop) and leads:
                    self._save_last()
        return schedule.finished

    def _batches(self) -> Generator[Tensor, None, None]:
        run, processes = self._run, self._processes
        cropping, seed = Cropping(run.crop, run.batch, run.augment), (run.seed, processes.rank)
        first, workers = self.schedule.position.iteration, self._machine.workers
        return batches(self._pictures, cropping, seed, first, processes.device, workers)

    def _burst(self, crops: Iterator[Tensor]) -> tuple[list[float], dict[str, float]]:
        """Some iterations with one wait after them: their losses, and the mean times."""
        every = self._run.validate_every
        count = self.schedule.iterations_alike(
            min(every - self.schedule.position.iteration % every, self._machine.burst)
        )
        started, waited, losses = time.monotonic(), 0.0, []
        for ahead in range(count):
            wanted, pictures = time.monotonic(), next(crops)
            waited += time.monotonic() - wanted
            losses.append(self._updater.update(pictures, self.schedule, ahead))
        values = torch.stack(losses).tolist()
        seconds = time.monotonic() - started
        return values, {"seconds/step": seconds / count, "seconds/waiting for data": waited / count}

    def _lap(self) -> float:
        before, self._counted_until = self._counted_until, time.monotonic()
        return self._counted_until - before

    def _begin(self, curves: Curves) -> None:
        """Score what the run has to beat, and set aside the time that its end will take."""
        position, minutes, resumed = (
            self.schedule.position,
            self._budget.minutes,
            self._start.resumed,
        )
        if resumed and resumed.get("loss_revision", 1) != LOSS_REVISIONS.get(self._run.loss, 1):
            position.lowest_losses = ()
            position.best_score = self._processes.by_leader(self._score_under_new_loss)
        begins_to_tune = self._start.fine_tunes and not resumed
        if not (begins_to_tune or minutes):
            return
        started = time.monotonic()
        if not all(group.boundaries for group in self.codec.settings.groups):
            self._fit_boundaries()
        score = self._processes.by_leader(lambda: self._score(self.codec, curves))
        (scoring,) = self._processes.mean(time.monotonic() - started)
        if begins_to_tune and self._processes.leads:
            position.best_score = score
            self._save_last()  # first, since a best.pt alone is never written over
            self._save_best()
            self._say(f"step 0 (the start): held-out loss {score:.5g}, which is kept until beaten")
        if minutes:
            # The last validation may come right after another.
            calibrating = min(_CALIBRATION_SHARE * 60 * minutes, _MOST_CALIBRATION_SECONDS)
            left = 60 * minutes - 2 * scoring - calibrating - _LEAVING_SECONDS
            self.schedule.budget = replace(self._budget, minutes=max(left, 1e-3) / 60)

    def _score_under_new_loss(self) -> float:
        notify(
            f"--loss {self._run.loss} has changed since this run was stopped; it goes on with the "
            f"new loss, by which {BEST} is scored again."
        )
        if not (self._folder / BEST).exists():
            return math.inf
        best = load_checkpoint(self._folder / BEST)[0].to(self._processes.device)
        return self._score(best, Curves(None, self.schedule.position))

    def _diverged(self) -> TDNetError:
        kept = f"{BEST} is as it was" if (self._folder / BEST).exists() else "nothing was saved"
        return TDNetError(
            f"the loss or its gradient became NaN or infinite by step "
            f"{self.schedule.position.iteration + 1}, and {kept}; "
            "start a new run with a lower --lr."
        )

    def _sample_size(self, most: int) -> int:
        if self._budget.iterations:
            most = min(most, self._budget.iterations // _ITERATIONS_A_SAMPLE)
        return max(most, 2)

    def _tiles(self, most: int) -> Iterator[Tensor]:
        """The same tiles each time, but no more than two once the run's minutes are nearly over."""
        deadline = math.inf
        if minutes := self._budget.minutes:
            left = 60 * minutes - self.schedule.position.seconds - _LEAVING_SECONDS
            deadline = self._counted_until + left
        tiles = each_fixed_crop(self._pictures.training, TILE_PIXELS)
        for number, tile in enumerate(islice(tiles, self._sample_size(most))):
            if number >= 2 and time.monotonic() > deadline:
                return
            yield tile.to(self._processes.device)

    def _fit_boundaries(self) -> None:
        def fit() -> list[tuple[float, ...]]:
            tiles = self._tiles(_CALIBRATION_TILES)
            return fit_boundaries(self.codec, self._recipe, tiles, self._run.crop // STRIDE)

        if self.codec.settings.layer != "aligned":  # whose chunks are even
            self.codec.set_boundaries(self._processes.by_leader(fit))

    def _score(self, codec: TrainableCodec, curves: Curves) -> float:
        count = _HELD_OUT_CROPS  # a fine-tuning's gain is small, and a few crops could feign one
        if not self._start.fine_tunes:
            iterations = (self._budget.minutes or math.inf) * _ITERATIONS_A_MINUTE
            count = self._sample_size(int(min(count, iterations / _ITERATIONS_A_SAMPLE)))
        crops = fixed_crops(self._pictures.held_out, count, self._run.crop)
        return held_out_loss(
            codec, self._recipe, self._run, crops.to(self._processes.device), curves
        )

    def _keep_if_best(self, phase: str, curves: Curves) -> None:
        codec, recipe, position = self.codec, self._recipe, self.schedule.position
        if not all(weight.isfinite().all() for weight in codec.parameters()):
            raise self._diverged()
        if phase == "pretrain":  # best.pt must be fit to export whenever it is written
            self._fit_boundaries()
        if not self._processes.leads:
            return
        score = self._score(codec, curves)
        improved = score < position.best_score
        if improved:
            position.best_score = score
            most = recipe.final_calibration_tiles if self.schedule.finished else _CALIBRATION_TILES
            count_decisions(codec, recipe, self._tiles(most), rate_points(codec, recipe, self._run))
            self._save_best()
        self._say(
            f"step {position.iteration} ({phase}, {position.seconds / 60:.1f} min): "
            f"held-out loss {score:.5g}{', the best so far' if improved else ''}"
        )

    def _say(self, line: str) -> None:
        if self._machine.speaks:
            print_message(line)

    def _history(self) -> dict[str, Any]:
        position = self.schedule.position
        return {"steps": position.iteration, "seconds": position.seconds, "run": asdict(self._run)}

    def _save_best(self) -> None:
        save_checkpoint(
            self._folder / BEST, self.codec, self._machine.half, trained=self._history()
        )

    def _save_last(self) -> None:
        save_checkpoint(
            self._folder / LAST,
            self.codec,
            trained=self._history(),
            data=self._pictures.fingerprint,
            origin=self._start.origin,
            fine_tunes=self._start.fine_tunes,
            loss_revision=LOSS_REVISIONS.get(self._run.loss, 1),
            position=msgspec.to_builtins(self.schedule.position),
            **self._updater.state(),
        )
