"""Algorithm 2's phases, and when each one ends.

    pretrain (no layer) -> rounds of [fit boundaries, train through the layer] -> decoder only

With a budget of steps or minutes each phase has its share. Without one, a phase ends as in the
paper: when the training error has not fallen for 20 epochs.
"""

import math
from dataclasses import dataclass

ROUNDS = 3  # the paper converges in fewer than four
PHASES = ("pretrain", *["joint"] * ROUNDS, "decoder")
FLAT_EPOCHS_TO_SLOW = 10
FLAT_EPOCHS_TO_STOP = 20
PAPER_SLOWDOWN = 0.1  # from 1e-4 to 1e-5
_SHARES = {"paper": (0.4, 0.15), "compact": (0.9, 0.01)}  # of pretraining, and of the decoder's
_WARM_UP_STEPS = 100


@dataclass(frozen=True)
class Budget:
    steps: int | None = None
    minutes: float | None = None

    @property
    def limited(self) -> bool:
        return self.steps is not None or self.minutes is not None

    def used(self, step: int, seconds: float) -> float:
        return max(step / (self.steps or math.inf), seconds / 60 / (self.minutes or math.inf))


@dataclass
class Position:
    """How far a run has come. With the weights and the optimiser, this is all that resume needs."""

    step: int = 0
    seconds: float = 0.0
    phase: int = 0
    fitted_phase: int = -1  # the last phase for which boundaries were fitted
    epoch: int = 0  # it picks the group
    epoch_steps: int = 0
    epoch_loss: float = 0.0
    flat_epochs: int = 0
    slowed: bool = False
    lowest_losses: tuple[float, ...] = ()  # one a group: their losses are not comparable
    best_score: float = math.inf


class Schedule:
    def __init__(
        self,
        arch: str,
        budget: Budget,
        pretrain: float | None,
        groups: tuple[int, ...],
        steps_per_pass: int,
        position: Position,
    ) -> None:
        self._arch, self._budget, self._groups = arch, budget, groups
        self.position = position
        first, last = _SHARES[arch]
        first = first if pretrain is None else pretrain
        last = min(last, (1 - first) / 2)
        joint = (1 - first - last) / ROUNDS
        self._ends = [first + joint * done for done in range(ROUNDS + 1)] + [1.0]
        # An epoch is one pass over the set's pixels, unless a round would then miss a group.
        fitting = (budget.steps or math.inf) * joint / len(groups)
        longest = 25 if arch == "compact" or budget.minutes else math.inf
        self.epoch_length = max(int(min(steps_per_pass, fitting or math.inf, longest)), 1)
        if pretrain == 0 and position.phase == 0:
            self._next_phase()

    @property
    def used(self) -> float:
        return self._budget.used(self.position.step, self.position.seconds)

    @property
    def finished(self) -> bool:
        return self.position.phase == len(PHASES)

    @property
    def phase(self) -> str:
        return PHASES[min(self.position.phase, len(PHASES) - 1)]

    @property
    def group(self) -> int | None:
        if self.phase == "pretrain":
            return None
        return self._groups[self.position.epoch % len(self._groups)]

    @property
    def rate_factor(self) -> float:
        """What the learning rate is multiplied by."""
        if self._arch == "compact":
            warm_up = min(_WARM_UP_STEPS, (self._budget.steps or math.inf) / 10)
            return min(1, (self.position.step + 1) / warm_up, (1 - self.used) / 0.7)
        out_of_time = self.used >= 0.8
        return PAPER_SLOWDOWN if self.position.slowed or out_of_time else 1

    def advance(self, loss: float, seconds: float) -> None:
        position = self.position
        position.step += 1
        position.seconds += seconds
        position.epoch_steps += 1
        position.epoch_loss += loss
        if position.epoch_steps >= self.epoch_length:
            self._end_epoch()
        if not self._budget.limited and position.flat_epochs >= FLAT_EPOCHS_TO_STOP:
            self._next_phase()
        while not self.finished and self.used >= self._ends[position.phase] - 1e-9:
            self._next_phase()

    def _end_epoch(self) -> None:
        position = self.position
        lowest = list(position.lowest_losses or [math.inf] * len(self._groups))
        slot = 0 if self.group is None else position.epoch % len(self._groups)
        loss = position.epoch_loss / position.epoch_steps
        position.flat_epochs = 0 if loss < lowest[slot] else position.flat_epochs + 1
        lowest[slot] = min(lowest[slot], loss)
        position.lowest_losses = tuple(lowest)
        position.epoch, position.epoch_steps, position.epoch_loss = position.epoch + 1, 0, 0.0
        slow_now = position.flat_epochs >= FLAT_EPOCHS_TO_SLOW and not self._budget.limited
        if slow_now and not position.slowed:
            position.slowed, position.flat_epochs = True, 0

    def _next_phase(self) -> None:
        position = self.position
        position.phase += 1
        position.epoch_steps, position.epoch_loss, position.flat_epochs = 0, 0.0, 0
        position.lowest_losses, position.slowed = (), False
