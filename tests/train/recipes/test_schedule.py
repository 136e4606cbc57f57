from itertools import groupby

import pytest

from tdnet_train.recipes import RECIPES
from tdnet_train.recipes.schedule import Position, Schedule
from tdnet_train.settings import Budget, RunSettings

PAPER = RECIPES["paper"]
RUN = RunSettings(**PAPER.defaults, training_groups=(1,), seed=0, held_out=0, validate_every=1)


def history(budget, loss=lambda iteration: 1 / (iteration + 1), iterations_per_pass=2):
    schedule = Schedule(PAPER.timetable, budget, (1, 2, 4, 5), iterations_per_pass, Position())
    steps = []
    while not schedule.finished:
        learning_rate, _ = PAPER.learning_rates(RUN, schedule)
        steps.append((schedule.position.phase, schedule.phase, schedule.group, learning_rate))
        schedule.advance(loss(len(steps)), seconds=6)
    return steps


def test_steps_is_the_total_over_all_phases_of_algorithm_2():
    steps = history(Budget(iterations=100))
    phases = [(name, len(list(run))) for (_, name), run in groupby(steps, lambda step: step[:2])]
    assert phases == [
        ("pretrain", 40),
        ("joint", 15),
        ("joint", 15),
        ("joint", 15),
        ("decoder", 15),
    ]


def test_groups_take_turns_an_epoch_at_a_time():
    groups = [group for _, _, group, _ in history(Budget(iterations=100))]
    assert groups[:40] == [None] * 40
    assert groups[40:50] == [1, 1, 2, 2, 4, 4, 5, 5, 1, 1]


def test_the_tighter_of_steps_and_minutes_ends_the_run():
    assert len(history(Budget(iterations=100, minutes=2))) == 20
    assert len(history(Budget(iterations=1))) == 1


def test_with_no_budget_the_learning_rate_drops_for_good_and_20_flat_epochs_end_a_phase():
    steps = history(Budget(), loss=lambda iteration: 1, iterations_per_pass=1)
    assert [phase for phase, *_ in steps].count(0) == 11 + 20
    assert [step[3] for step in steps] == pytest.approx([1e-4] * 11 + [1e-5] * (len(steps) - 11))
    assert steps[-1][1] == "decoder"
