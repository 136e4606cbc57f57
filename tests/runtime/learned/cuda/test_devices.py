import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
from PIL import Image

import tdnet
from tdnet import default_codec
from tdnet.learned.cuda import seats
from tdnet.learned.devices import OneCard
from tests.support import photo

_SIT = """
import sys
from tdnet.learned.cuda.seats import seat
print(seat((0, 1)), flush=True)
sys.stdin.read()
"""


def test_a_list_of_devices_shares_the_work(driver, cli, tmp_path):
    (tmp_path / "in").mkdir()
    for index in range(6):
        Image.fromarray(photo(64, 64 + 8 * index)).save(f"in/{index}.png")
    options = ("--backend", "cuda", "--threads", 4, "--json")
    with driver.counting("launches_on_0", "launches_on_1") as opening:
        tdnet.Codec(backend="cuda", device=[0, 1]).close()
    with driver.counting(*opening) as launches:
        done = cli("tdnet", "encode", "in", "-o", "out", "--device", "0,1", *options)
    assert json.loads(done.out)["written"] == 6
    assert all(launches[card] > opening[card] for card in opening)


@pytest.mark.parametrize(
    ("devices", "words"),
    [("0,2", "no GPU 2"), ("1,1", "once"), ("0,", "not a list of GPU numbers")],
)
def test_a_bad_list_is_refused_and_leaves_nothing_open(driver, cli, devices, words):
    Image.fromarray(photo()).save("a.png")
    with driver.counting("live") as changes:
        done = cli("tdnet", "encode", "a.png", "--backend", "cuda", "--device", devices)
    assert (done.refused(words), changes["live"]) == (True, 0)


def test_the_workers_of_one_host_take_different_cards(driver, monkeypatch, tmp_path):
    monkeypatch.setenv("TDNET_CACHE", str(tmp_path))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, "-c", _SIT], **pipes) as other_worker,
        mock.patch("os.getpid", return_value=-2),  # a process that has no seat yet
    ):
        assert other_worker.stdout.readline() == "0\n"
        with tdnet.Codec(backend="cuda", device=OneCard(None)):
            assert driver["last_device"] == 1
    with mock.patch("os.getpid", return_value=-3):
        assert seats.seat((0, 1)) == 0  # that of the worker that has gone


def test_a_workers_fall_back_to_the_cpu_reaches_the_client(driver, tmp_path):
    driver["devices"] = 0
    Image.fromarray(photo()).save(tmp_path / "a.png")
    with ThreadPoolExecutor(1) as worker, mock.patch.object(default_codec, "_codecs", {}):
        (outcome,) = tdnet.encode_files(tmp_path / "a.png", executor=worker)
    assert outcome.error is None
    assert "uses the CPU: CUDA finds no usable GPU" in outcome.notices[0]
