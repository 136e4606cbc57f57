import json
import subprocess
import sys
import time

from on_card.report import DECODING, LAYER, ROUND_TRIP, Outcome, write_report
from on_card.running import Check, Runner
from tests.support import ROOT, run_python


def python(code):
    return [sys.executable, "-c", code]


def report_in(folder):
    return json.loads((folder / "report.json").read_text())


def test_the_report_holds_every_check_even_after_a_failure(tmp_path):
    no_tensorrt = python("exit('error: TensorRT 10 or later is not installed; install it.')")
    skips = "SKIPPED [2] a.py:9: needs cupy\\n"
    runner = Runner(tmp_path, 3000, ())
    runner.in_turn(
        Check("missing", [tmp_path / "no-such-tool"], 60),
        Check("failing", python("exit('no card')"), 60),
        Check("crashing", python("import os; os.kill(os.getpid(), 9)"), 60),
        Check("unclean", python("print('1 error')"), 60, good_sign="0 errors"),
        Check("unwell", python("print('no  backend')"), 60, bad_sign="no  backend"),
        Check("no library", no_tensorrt, 60, runner_is_optional=True),
        Check("no needed library", no_tensorrt, 60),
        Check("only skips", python(f"print('{skips}2 skipped, 1 deselected in 1s')"), 60),
        Check("some skips", python(f"print('{skips}1 passed, 2 skipped in 1s')"), 60),
    )
    report = report_in(tmp_path)
    verdicts = ["failed"] * 5 + ["skipped", "failed", "skipped", "passed"]
    assert (list(report["checks"].values()), runner.finish()) == (verdicts, False)
    assert "TensorRT" in report["notes"]["no library"]
    assert "needs cupy" in report["notes"]["some skips"]
    assert "== failing: failed\nno card\n" in (tmp_path / "report.txt").read_text()


def test_a_check_that_hangs_is_ended_with_its_children_and_keeps_its_output(tmp_path):
    runner = Runner(tmp_path, 300, ())
    script = f"echo begun; (sleep 3; touch {tmp_path}/outlived) & wait"
    runner.in_turn(Check("hanging", ["sh", "-c", script], 1))
    outcome = runner.outcomes["hanging"]
    assert (outcome.verdict, outcome.log) == ("failed", "begun\n")
    assert "time limit" in outcome.note
    time.sleep(3)
    assert not (tmp_path / "outlived").exists()


def test_only_the_chosen_checks_run_and_none_after_the_deadline(tmp_path):
    runner = Runner(tmp_path, 0, ["mem"])
    runner.side_by_side(*(Check(name, python(""), 60) for name in ("memcheck", "racecheck")))
    assert report_in(tmp_path)["checks"] == {"memcheck": "failed"}


def test_the_headlines_and_goals_come_from_the_findings(tmp_path):
    speeds = {"cuda": 3000, "cpu": 600, "nvjpeg": 4000}
    rows = [{"set": "768 x 512", "codec": "cuda", "MP/s": 9999}]  # a point of the curve
    rows += [rows[0] | {"codec": name, "MP/s": it, "steady": True} for name, it in speeds.items()]
    run = {"networks": "torch", "bpp": 0.3, "psnr": 30}
    findings = {
        DECODING: {"batches": rows},
        f"{ROUND_TRIP} best.pt": {"torch": run},
        LAYER: {"best.pt": {"kernels ms": 2, "torch ms": 8}},
    }
    write_report(
        {name: Outcome("passed", "", 0, "", it) for name, it in findings.items()}, tmp_path
    )
    report = report_in(tmp_path)
    assert (report["run"], report["decode"]) == (run, {"tdnet": 3000, "cpu": 600, "nvjpeg": 4000})
    assert [goal["found"] for goal in report["goals"].values()] == [3000, 5, 0.75, 4]
    assert (tmp_path / "report.txt").read_text().count("missed") == 2


def test_with_no_gpu_it_says_why_and_times_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    command = [sys.executable, ROOT / "benchmarks" / "gpu_check.py", "-o", "found"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 1
    report = report_in(tmp_path / "found")
    assert (report["card"], report["checks"]["a GPU"]) == (None, "failed")
    assert "GPU" in report["notes"]["a GPU"]
    assert report["checks"][DECODING] == "skipped"
    assert report["decode"] == {"tdnet": None, "cpu": None, "nvjpeg": None}


def test_the_gpu_tests_load_without_what_the_bundle_leaves_out():
    lacking = "brotli datasets distributed imagecodecs playwright png tensorly webdataset"
    code = f"""import sys, pytest
sys.modules.update(dict.fromkeys({lacking.split()}))
exit(pytest.main(["-m", "gpu", "--collect-only", "-q", "-p", "no:cacheprovider"]))"""
    done = run_python(code)
    assert (done.returncode, "[real" in done.stdout) == (0, True), done.stdout
