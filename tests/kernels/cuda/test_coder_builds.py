"""The device's entropy coder under the sanitizers, and as the real compiler builds it."""

import re
import subprocess
import sys

import pytest

from tests import standin
from tests.kernels.cuda.coder_cases import (
    card_for,
    check_reading,
    check_writing,
    model,
    sound_cases,
)
from tests.support import ROOT


def test_the_order_of_lanes_and_blocks_changes_nothing(driver):
    driver["reversed"], cases = 1, sound_cases(model("light"))
    with card_for(model("light")) as card:
        check_writing(card, cases)
        assert not any(check_reading(card, cases))


def test_little_but_the_streams_goes_up_and_a_smaller_batch_allocates_nothing(driver):
    cases = 20 * sound_cases(model("light"), [(4, 4, 2)])
    with driver.counting("live") as held, card_for(model("light")) as card:
        card.parse(cases)
        with driver.counting("allocations", "bytes_up") as counts:
            card.parse(cases[1:])
    assert counts["allocations"] == 1  # the test's own, to look at the result
    assert counts["bytes_up"] < sum(len(case.stream) + 80 for case in cases)
    assert held["live"] == 0


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_sanitizers_pass_sound_and_damaged_tiles(driver, sanitizer):
    # Built here, so that no compiler runs with the sanitizer preloaded.
    driver.compile(model("light").program.source, 86, sanitizer)
    command = [sys.executable, "-m", "tests.kernels.cuda.coder_cases", sanitizer]
    environment = standin.build.sanitizer_environment(sanitizer)
    done = subprocess.run(
        command, env=environment, cwd=ROOT, capture_output=True, text=True, timeout=600
    )
    assert (done.returncode, done.stdout) == (0, "the coder agrees\n"), done.stderr[-3000:]


@pytest.mark.parametrize("architecture", [75, 90])
def test_the_default_models_kernels_spill_nothing(driver, architecture):
    _, report = standin.real_cubin(model("light").program.source, architecture)
    assert re.findall(r"(\d+) bytes spill", report) == 4 * ["0"]
    assert "warning" not in report
