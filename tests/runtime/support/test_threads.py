import math
import threading
from unittest import mock

import pytest

from tdnet.support import threads
from tdnet.support.threads import Workers, cpu_quota, usable_cores
from tests.support import run_python


@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "400000 100000"}, 2),
        ("0::/not/mounted", {"cpu.max": "50000 100000"}, 0.5),
        (
            "5:memory:/x\n4:cpu,cpuacct:/docker/x",
            {"cpu/cpu.cfs_quota_us": "300000\n", "cpu/cpu.cfs_period_us": "100000\n"},
            3,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ("nonsense", {"cpu.max": "nonsense"}, math.inf),
    ],
)
def test_a_quota_is_found_in_either_version_of_control_groups(tmp_path, membership, files, quota):
    assert cpu_quota(tmp_path) == math.inf
    paths = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (paths | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == quota


@pytest.mark.parametrize(("quota", "cores"), [(0.2, 1), (2.5, 3), (99, 8), (math.inf, 8)])
def test_cores_are_counted_within_the_quota(quota, cores):
    with (
        mock.patch("os.sched_getaffinity", return_value=range(8), create=True),
        mock.patch.object(threads, "cpu_quota", return_value=quota),
    ):
        assert usable_cores() == cores


def test_shared_work_runs_on_all_threads_and_reports_a_helpers_error():
    workers, all_there = Workers(3), threading.Barrier(3, timeout=30)

    def work():
        all_there.wait()
        if threading.current_thread().name.startswith("tdnet"):
            raise ValueError("from a helper")

    with pytest.raises(ValueError, match="from a helper"):
        workers.together(work, useful=9)
    workers.close()


def test_shared_work_does_not_wait_for_a_busy_pool():
    workers, release, calls = Workers(2), threading.Event(), []
    for _ in range(2):
        workers.submit(lambda: release.wait(30))
    workers.together(lambda: calls.append(release.is_set()), useful=2)
    release.set()
    workers.close()
    assert calls == [False]


def test_work_that_is_given_up_stops_between_the_items_of_its_loops():
    workers, begun, cancelled, seen = Workers(2), threading.Event(), threading.Event(), []

    def item(index):
        seen.append(index)
        begun.set()
        cancelled.wait(30)

    task = workers.submit(lambda: workers.map(item, range(9)))
    assert begun.wait(30)
    task.cancel()
    cancelled.set()
    workers.close()
    assert seen == [0]


def test_workers_that_are_dropped_end_their_threads():
    thread = Workers(1).submit(threading.current_thread).result()
    thread.join(30)
    assert not thread.is_alive()


def test_a_signal_that_does_not_wake_the_waiting_thread_is_still_heard():
    code = """import os, signal, threading, time
from tdnet.support.threads import interruptibly
def work():
    time.sleep(0.1)
    signal.pthread_kill(threading.get_ident(), signal.SIGUSR1)
    time.sleep(20)
    os._exit(0)
signal.signal(signal.SIGUSR1, lambda *_: (print("heard", flush=True), os._exit(0)))
interruptibly(work)"""
    assert run_python(code).stdout.split() == ["heard"]
