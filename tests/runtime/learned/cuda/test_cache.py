import hashlib
import subprocess
import sys

import pytest

from tdnet import TDNetWarning
from tdnet.learned.cuda.cache import cached, keep, recall

_BUILD_SLOWLY = """
import sys, time
from pathlib import Path
from tdnet.learned.cuda.cache import cached

def build():
    print("built")
    time.sleep(1)
    return b"engine"

print("ready", flush=True)
sys.stdin.read()
print(cached([Path(sys.argv[1])], ["a.engine"], build, bytes.decode))
"""


def test_two_processes_at_once_build_one_engine(tmp_path):
    command = [sys.executable, "-c", _BUILD_SLOWLY, tmp_path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as first, subprocess.Popen(command, **pipes) as second:
        assert [process.stdout.readline() for process in (first, second)] == ["ready\n"] * 2
        first.stdin.close()
        second.stdin.close()
        words = (first.stdout.read() + second.stdout.read()).split()
    assert sorted(words) == ["built", "engine", "engine"]


def test_a_damaged_entry_is_rebuilt_with_a_notice(tmp_path):
    cached([tmp_path], ["a"], lambda: b"first", bytes)
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-1])
    with pytest.warns(TDNetWarning, match="does not match a digest"):
        assert cached([tmp_path], ["a"], lambda: b"second", bytes) == b"second"
    assert cached([tmp_path], ["a"], lambda: b"third", bytes) == b"second"


def test_a_folder_that_cannot_be_written_gives_way_to_the_next(tmp_path):
    (tmp_path / "file").touch()  # unlike permissions, this stops root too
    folders = [tmp_path / "file" / "cache", tmp_path / "user"]
    assert cached(folders, ["a"], lambda: b"first", bytes) == b"first"
    assert cached(folders, ["a"], lambda: b"second", bytes) == b"first"
    with pytest.warns(TDNetWarning, match="TDNET_CACHE"):
        assert cached(folders[:1], ["a"], lambda: b"third", bytes) == b"third"


def test_an_entry_is_a_plain_file_with_its_digest_beside_it(tmp_path):
    cached([tmp_path], ["a.engine"], lambda: b"plan", bytes)
    assert (tmp_path / "a.engine").read_bytes() == b"plan"
    line = f"{hashlib.sha256(b'plan').hexdigest()}  a.engine\n"
    assert (tmp_path / "a.engine.sha256").read_text() == line


def test_what_is_kept_is_recalled_only_if_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("TDNET_CACHE", str(tmp_path))
    keep("a", b"kernels")
    assert recall("a") == b"kernels"
    (tmp_path / "a").write_bytes(b"kernel")
    assert recall("a") == recall("b") == b""
