from itertools import groupby

from tdnet_train.recipes.schedule import Budget, Position, Schedule


def history(budget, loss=lambda step: 1 / (step + 1), steps_per_pass=2):
    schedule = Schedule("paper", budget, None, (1, 2, 4, 5), steps_per_pass, Position())
    steps = []
    while not schedule.finished:
        steps.append(
            (schedule.position.phase, schedule.phase, schedule.group, schedule.rate_factor)
        )
        schedule.advance(loss(len(steps)), seconds=6)
    return steps


def test_steps_is_the_total_over_all_phases_of_algorithm_2():
    steps = history(Budget(steps=100))
    phases = [(name, len(list(run))) for (_, name), run in groupby(steps, lambda step: step[:2])]
    assert phases == [
        ("pretrain", 40),
        ("joint", 15),
        ("joint", 15),
        ("joint", 15),
        ("decoder", 15),
    ]


def test_groups_take_turns_an_epoch_at_a_time():
    groups = [group for _, _, group, _ in history(Budget(steps=100))]
    assert groups[:40] == [None] * 40
    assert groups[40:50] == [1, 1, 2, 2, 4, 4, 5, 5, 1, 1]


def test_the_tighter_of_steps_and_minutes_ends_the_run():
    assert len(history(Budget(steps=100, minutes=2))) == 20
    assert len(history(Budget(steps=1))) == 1


def test_with_no_budget_the_rate_drops_and_a_phase_ends_after_20_flat_epochs():
    steps = history(Budget(), loss=lambda step: 1, steps_per_pass=1)
    assert [factor for phase, _, _, factor in steps if phase == 0] == [1] * 11 + [0.1] * 20
    assert steps[-1][1] == "decoder"
