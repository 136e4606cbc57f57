"""Algorithm 2's phases, and when each one ends.

    pretrain (no layer) -> rounds of [fit boundaries, train through the layer] -> decoder only

With a budget of iterations or minutes each phase has its share. Without one, a phase ends as in the
paper: when the training error has not fallen for 20 epochs.
"""

import math
from typing import NamedTuple

import msgspec

from tdnet_train.settings import Budget

ROUNDS = 3  # the paper converges in fewer than four
# Algorithm 2's line 1, lines 2 to 14, and lines 16 and 17.
PHASES = ("pretrain", *["joint"] * ROUNDS, "decoder")
FLAT_EPOCHS_TO_SLOW = 10
FLAT_EPOCHS_TO_STOP = 20
SHORT_EPOCH = 25  # iterations
_SLACK = 1e-9  # of a budget, for rounding


class Timetable(NamedTuple):
    """A recipe's shares of a budget; the rounds take the rest."""

    pretrain: float
    decoder: float
    longest_epoch: int | None = None  # iterations; the groups then take turns more quickly


class Position(msgspec.Struct):
    """How far a run has come. With the weights and the optimiser, this is all that resume needs."""

    iteration: int = msgspec.field(default=0, name="step")
    seconds: float = 0.0
    phase: int = 0
    fitted_phase: int = -1  # the last phase for which boundaries were fitted
    epoch: int = 0  # it picks the group
    epoch_iterations: int = msgspec.field(default=0, name="epoch_steps")
    epoch_loss: float = 0.0
    flat_epochs: int = 0
    slowed: bool = False  # the error has stopped falling once
    lowest_losses: tuple[float, ...] = ()  # one a group: their losses are not comparable
    best_score: float = math.inf


class Schedule:
    def __init__(
        self,
        timetable: Timetable,
        budget: Budget,
        groups: tuple[int, ...],
        iterations_per_pass: int,
        position: Position,
    ) -> None:
        self.budget, self.position, self._groups = budget, position, groups
        first = timetable.pretrain
        last = min(timetable.decoder, (1 - first) / 2)
        joint = (1 - first - last) / ROUNDS
        self._ends = [first + joint * done for done in range(ROUNDS + 1)] + [1.0]
        # An epoch is one pass over the set's pixels, unless a round might then miss a group.
        length = iterations_per_pass
        if budget.iterations and joint:
            length = min(length, int(budget.iterations * joint / len(groups)))
        if budget.minutes:
            length = min(length, SHORT_EPOCH)
        self.epoch_length = max(min(length, timetable.longest_epoch or length), 1)
        if first == 0 and position.phase == 0:
            self._next_phase()

    @property
    def used(self) -> float:
        return self.budget.used(self.position.iteration, self.position.seconds)

    @property
    def finished(self) -> bool:
        return self.position.phase == len(PHASES)

    @property
    def phase(self) -> str:
        return PHASES[min(self.position.phase, len(PHASES) - 1)]

    @property
    def group(self) -> int | None:
        """Algorithm 2, line 10."""
        if self.phase == "pretrain":
            return None
        return self._groups[self.position.epoch % len(self._groups)]

    def iterations_alike(self, most: int) -> int:
        """How many of the next iterations, up to `most`, share this one's epoch and phase."""
        position = self.position
        most = min(most, self.epoch_length - position.epoch_iterations)
        if self.budget.iterations:
            end = math.ceil(self.budget.iterations * (self._ends[position.phase] - _SLACK))
            most = min(most, end - position.iteration)
        return max(most, 1)

    def advance(self, loss: float, seconds: float) -> None:
        position = self.position
        position.iteration += 1
        position.seconds += seconds
        position.epoch_iterations += 1
        position.epoch_loss += loss
        if position.epoch_iterations >= self.epoch_length:
            self._end_epoch()
        if not self.budget.limited and position.flat_epochs >= FLAT_EPOCHS_TO_STOP:
            self._next_phase()
        while not self.finished and self.used >= self._ends[position.phase] - _SLACK:
            self._next_phase()

    def _end_epoch(self) -> None:
        position = self.position
        lowest = list(position.lowest_losses or [math.inf] * len(self._groups))
        slot = 0 if self.group is None else position.epoch % len(self._groups)
        loss = position.epoch_loss / position.epoch_iterations
        position.flat_epochs = 0 if loss < lowest[slot] else position.flat_epochs + 1
        lowest[slot] = min(lowest[slot], loss)
        position.lowest_losses = tuple(lowest)
        position.epoch, position.epoch_iterations, position.epoch_loss = position.epoch + 1, 0, 0.0
        slow_now = position.flat_epochs >= FLAT_EPOCHS_TO_SLOW and not self.budget.limited
        if slow_now and not position.slowed:
            position.slowed, position.flat_epochs = True, 0

    def _next_phase(self) -> None:
        position = self.position
        position.phase += 1
        position.epoch_iterations, position.epoch_loss, position.flat_epochs = 0, 0.0, 0
        position.lowest_losses = ()
