"""Each check runs in a process of its own, and all end before one deadline."""

import json
import os
import re
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from on_card.report import Outcome, summary_of, write_report

ROOT = Path(__file__).parents[2]
PLANNED_SECONDS = 300  # the checks' own limits are for this, and grow with the time that is given
NO_RUNNER = re.compile(
    "TensorRT.* is not installed|this ONNX Runtime has no CUDA provider"
    "|PyTorch .* cannot use this GPU"
)
_SPARE_SECONDS = 8  # for ending the last processes and tidying up
_ONLY_SKIPS = re.compile(r"^\d+ skipped(, \d+ (deselected|warnings?))* in ", re.MULTILINE)


class Check(NamedTuple):
    name: str
    command: Sequence[object]
    seconds: float
    is_needed: bool = False  # by all that follow
    good_sign: str = ""  # a pattern that its output must have
    bad_sign: str | None = None  # and one that it must not
    findings: Path | None = None  # a JSON file that it writes
    runner_is_optional: bool = False  # it is skipped if nothing can run its networks


class Runner:
    def __init__(self, output: Path, seconds: float, only: Sequence[str]) -> None:
        # With no terminal, tables would be cut to 80 columns.
        self.environment = dict(os.environ, COLUMNS="160", PYTHONUNBUFFERED="1")
        self.outcomes: dict[str, Outcome] = {}
        self._output, self._only, self._patience = output, only, seconds / PLANNED_SECONDS
        self._deadline = time.monotonic() + seconds - _SPARE_SECONDS
        self._lacking: str | None = None
        self._writing = threading.Lock()
        output.mkdir(parents=True, exist_ok=True)

    def in_turn(self, *checks: Check, even_if_not_chosen: bool = False) -> None:
        for check in checks:
            is_chosen = not self._only or any(word in check.name for word in self._only)
            if is_chosen or check.is_needed or even_if_not_chosen:
                self._record(check, self._outcome_of(check))

    def side_by_side(self, *checks: Check) -> None:
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            list(pool.map(self.in_turn, checks))

    def finish(self) -> bool:
        """It returns whether nothing failed."""
        print(f"\n{summary_of(self.outcomes)}\nThe whole report is in {self._output}.")
        return all(outcome.verdict != "failed" for outcome in self.outcomes.values())

    def _record(self, check: Check, outcome: Outcome) -> None:
        """The report is whole after every check, in case the machine is taken away."""
        with self._writing:
            self.outcomes[check.name] = outcome
            if check.is_needed and outcome.verdict == "failed":
                self._lacking = check.name
            print(f"{outcome.verdict:8}{check.name}", flush=True)
            write_report(self.outcomes, self._output)

    def _outcome_of(self, check: Check) -> Outcome:
        if self._lacking:
            return Outcome("skipped", f'it needs "{self._lacking}"')
        start = time.monotonic()
        limit = min(check.seconds * self._patience, self._deadline - start)
        if limit <= 0:
            return Outcome("failed", "no time was left; give more --minutes, or use --only")
        code, log = self._run(check.command, limit)
        verdict, note = _judge(check, code, log)
        findings = None
        if check.findings and check.findings.exists() and code is not None:
            findings = json.loads(check.findings.read_text())
            if verdict == "passed" and "skipped" in findings:  # from tdnet-bench
                note = "; ".join(
                    f"without {name}: {why}" for name, why in findings["skipped"].items()
                )
        return Outcome(verdict, note, time.monotonic() - start, log, findings)

    def _run(self, command: Sequence[object], seconds: float) -> tuple[int | None, str]:
        """The code is None if it ran out of time. What it printed until then is kept."""
        with tempfile.TemporaryFile("w+", errors="replace") as log:
            try:
                process = subprocess.Popen(
                    list(map(str, command)),
                    cwd=ROOT,
                    env=self.environment,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    process_group=0,
                )
            except OSError as error:
                return 1, f"{command[0]}: {error.strerror}\n"
            try:
                code = process.wait(seconds)
            except subprocess.TimeoutExpired:
                code = None
            finally:
                with suppress(ProcessLookupError):  # its children would disturb the next timing
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
            log.seek(0)
            return code, log.read()


def _judge(check: Check, code: int | None, log: str) -> tuple[str, str]:
    last_line = (log.strip().splitlines() or [""])[-1]
    if code is None:
        return "failed", "it was stopped at its time limit"
    if code and check.runner_is_optional and (missing := NO_RUNNER.search(last_line)):
        return "skipped", missing[0]
    if code:
        return "failed", f"ended by signal {-code}" if code < 0 else last_line
    if not re.search(check.good_sign, log):
        return "failed", f'its output lacks "{check.good_sign}"'
    if check.bad_sign and (sign := re.search(check.bad_sign, log)):
        return "failed", sign[0]
    skips = sorted(set(re.findall(r"^SKIPPED \[\d+\] \S+ (.*)", log, re.MULTILINE)))
    return "skipped" if _ONLY_SKIPS.search(log) else "passed", "; ".join([last_line, *skips])
