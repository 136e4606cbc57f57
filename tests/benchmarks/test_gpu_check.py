import sys

from benchmarks.gpu_check import checks, write_report


def test_the_report_holds_every_check_even_after_a_failure(tmp_path):
    commands = {
        "missing": [tmp_path / "no-such-tool"],
        "failing": [sys.executable, "-c", "raise SystemExit('no card')"],
        "passing": [sys.executable, "-c", "print('fine')"],
    }
    assert not write_report(commands, tmp_path / "report")
    text = (tmp_path / "report").read_text()
    assert "== missing: FAILED" in text
    assert "== failing: FAILED\nno card\n\n== passing: passed\nfine" in text
    assert write_report({"passing": commands["passing"]}, tmp_path / "report")


def test_its_benchmark_fails_with_no_gpu_rather_than_time_the_cpu(cli, tmp_path):
    tool, *arguments = checks(tmp_path)["speed of cuda"]
    assert cli(tool.name, *arguments).refused("GPU")
