import io
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
from PIL import Image

import tdnet
from tests.support import DEFAULT_MODEL, photo

ACCESSED, MODIFIED = 1_100_000_000_000_000_000, 1_000_000_000_123_456_000  # nanoseconds


@pytest.fixture(autouse=True)
def _an_old_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(photo()).save("a.png")
    os.utime("a.png", ns=(ACCESSED, MODIFIED))


def test_keep_times_carries_the_times_there_and_back(cli):
    assert cli("tdnet", "encode", "a.png", "--keep-times").code == 0
    assert Path("a.tdn").stat().st_atime_ns == ACCESSED
    assert cli("tdnet", "decode", "a.tdn", "-o", "b.png", "--keep-times").code == 0
    with ThreadPoolExecutor(1) as executor:
        tdnet.encode_files("b.png", keep_times=True, executor=executor)
    tdnet.decode_files("b.tdn", "c.png", keep_times=True)
    tdnet.decode_files("b.tdn", "today.png")
    assert Path("c.png").stat().st_mtime_ns == MODIFIED
    assert Path("today.png").stat().st_mtime_ns > ACCESSED


def test_keep_times_is_refused_where_there_are_none(cli):
    assert cli("tdnet", "encode", "a.png", "-o", "-", "--keep-times").refused("stdout has no times")
    with mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(Path("a.png").read_bytes()))):
        assert cli("tdnet", "encode", "-", "-o", "b.tdn", "--keep-times").refused("has no times")
    assert not Path("b.tdn").exists()


def test_output_that_is_larger_than_its_input_gets_a_notice(cli):
    Image.fromarray(photo()).save("b.jpg", quality=5)
    done = cli("tdnet", "encode", "a.png", "b.jpg", "-q", 100, "-o", "out/", "--json")
    small, large = json.loads(done.out)["files"]
    assert small["output_size"] < small["source_size"]
    assert (done.code, small["notices"], done.err.count("larger than the input")) == (0, [], 1)
    assert f"{large['output_size']:,} bytes against {large['source_size']:,}" in large["notices"][0]
    with pytest.warns(tdnet.TDNetWarning, match="larger than the input"):
        cli("tdnet-run", DEFAULT_MODEL, "b.jpg", "-q", 100)
    assert [outcome.notices for outcome in tdnet.decode_files("out")] == [(), ()]
