import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
from distributed import LocalCluster
from PIL import Image

import tdnet
from tests.support import photo


def fill(folder, count):
    folder.mkdir()
    for index in range(count):
        Image.fromarray(photo(64 + index, 160)).save(folder / f"{index}.png")


@pytest.mark.parametrize(
    "kind",
    [
        ThreadPoolExecutor,
        partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")),
    ],
)
def test_any_executor_converts_a_folder(tmp_path, kind):
    fill(tmp_path / "in", 3)
    (tmp_path / "in/bad.png").touch()
    with kind(2) as executor:
        outcomes = tdnet.encode_files(
            tmp_path / "in", tmp_path / "out", executor=executor, quality=20
        )
    assert [outcome.error is None for outcome in outcomes] == [True, True, True, False]
    assert outcomes[1].output.read_bytes() == tdnet.encode(photo(65, 160), quality=20)
    assert [Image.open(back.output).height for back in tdnet.decode_files(tmp_path / "out")] == [
        64,
        65,
        66,
    ]


def test_a_dask_job_survives_the_death_of_a_worker(cli, tmp_path):
    fill(tmp_path / "in", 60)
    done_when_killed = []
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options, scheduler_kwargs={"dashboard": False}) as cluster:

        def kill_midway():
            deadline = time.monotonic() + 120
            while len(done := list(Path("out").glob("*.tdn"))) < 5 and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(cluster.workers[0].pid, signal.SIGKILL)
            done_when_killed.append(len(done))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        done = cli("tdnet", "encode", "in", "-o", "out", "--scheduler", cluster.scheduler_address)
        killer.join()
    assert done.code == 0
    assert 5 <= done_when_killed[0] < 60
    assert [
        tdnet.info(Path(f"out/{index}.tdn").read_bytes()).height for index in range(60)
    ] == list(range(64, 124))
