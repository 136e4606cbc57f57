import re
import sys

from benchmarks.gpu_check import Check, checks, write_report


def test_the_report_holds_every_check_even_after_a_failure(tmp_path):
    commands = {
        "missing": [tmp_path / "no-such-tool"],
        "failing": [sys.executable, "-c", "raise SystemExit('no card')"],
        "passing": [sys.executable, "-c", "print('fine')"],
    }
    commands = {title: Check(command) for title, command in commands.items()}
    assert not write_report(commands, tmp_path / "report")
    text = (tmp_path / "report").read_text()
    assert "== missing: FAILED" in text
    assert "== failing: FAILED\nno card\n\n== passing: passed\nfine" in text
    assert write_report({"passing": commands["passing"]}, tmp_path / "report")


def test_with_no_gpu_it_says_why_and_goes_no_further(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    chosen = {
        k: v for k, v in checks(tmp_path).items() if k in ("doctor", "a GPU for CUDA", "tests")
    }
    assert not write_report(chosen, tmp_path / "report")
    assert re.search("FAILED: .*(GPU|pycuda)", capsys.readouterr().out)
    text = (tmp_path / "report").read_text()
    assert text.startswith("== doctor: FAILED")  # though the CPU works
    assert text.endswith("== tests: not run\n")


def test_its_benchmark_fails_with_no_gpu_rather_than_time_the_cpu(cli, tmp_path):
    found = checks(tmp_path)
    assert write_report({"pictures": found["pictures"]}, tmp_path / "report")
    tool, *arguments = found["speed of cuda"].command
    assert cli(tool.name, *arguments).refused("GPU")
