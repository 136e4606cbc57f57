import multiprocessing
import os
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
from distributed import Client, LocalCluster

import tdnet
from tdnet.batch import following
from tdnet.batch.conversion import Encoding
from tdnet.errors import notices_to
from tests.runtime.cli.folders import make_tree


@pytest.fixture(autouse=True)
def _three_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_tree("in/a.png", "in/b.png", "in/c.png")


def before_converting(name, act):
    def convert(self, codec, file, output, real=Encoding.convert):
        if output.stem == name:
            act()
        return real(self, codec, file, output)

    return mock.patch.object(Encoding, "convert", convert)


@pytest.mark.parametrize(
    ("error", "words"), [(MemoryError, "out of memory"), (KeyError(7), "unexpectedly (KeyError: 7")]
)
def test_no_failure_of_one_file_ends_a_batch(error, words):
    with before_converting("a", mock.Mock(side_effect=error)):
        first, *others = tdnet.encode_files("in")
    assert words in first.error
    assert [outcome.output.exists() for outcome in others] == [True, True]


def test_a_misspelt_option_is_no_files_fault():
    with pytest.raises(TypeError, match="qualty"):
        tdnet.encode_files("in", qualty=3)


@pytest.mark.parametrize("policy", ["keep_times", "skip_existing", "force"])
def test_an_output_that_appears_is_treated_as_one_that_was_there(policy):
    with before_converting("b", lambda: Path("in/b.tdn").write_text("theirs")):
        outcome = tdnet.encode_files("in", **{policy: True})[1]
    assert (outcome.output.read_bytes() == b"theirs") == (policy != "force")
    assert outcome.skipped == (policy == "skip_existing")
    assert ("exists" in (outcome.error or "")) == (policy == "keep_times")


def test_a_file_with_two_names_or_a_task_that_is_repeated_is_no_conflict():
    Path("link").symlink_to("in")
    assert [outcome.error for outcome in tdnet.encode_files(["link", "in"])] == [None] * 6


def test_a_closed_folder_is_one_error_and_a_pipe_is_ignored(cli):
    Path("in/closed").mkdir()
    os.mkfifo("in/pipe.png")

    def scandir(path, real=os.scandir):
        if str(path) == "in/closed":
            raise PermissionError(13, "Permission denied")
        return real(path)

    with mock.patch("os.scandir", scandir):
        done = cli("tdnet", "encode", "in")
    assert "in/closed: Permission denied" in done.err
    assert (done.code, "3 written, 0 skipped, 1 failed, 1 other" in done.err) == (1, True)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_killed_worker_loses_no_finished_outcome():
    with (
        before_converting("b", lambda: os._exit(9)),
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
    ):
        first, *others = tdnet.encode_files("in", executor=pool, backend="cpu")
    assert first.output_size == first.output.stat().st_size
    assert ["a worker died" in outcome.error for outcome in others] == [True, True]


def test_ctrl_c_reports_what_finished_out_of_turn_and_cancels_the_rest():
    entries = [tdnet.Outcome(Path(name), Path()) for name in "abc"]
    futures, reported, cancelled = [Future() for _ in entries], [], threading.Event()
    futures[0].result = mock.Mock(side_effect=[KeyboardInterrupt, TimeoutError])
    futures[1].set_result(entries[1])
    futures[2].add_done_callback(lambda _: cancelled.set())
    with pytest.raises(KeyboardInterrupt):
        following.follow(entries, lambda entry: futures[entries.index(entry)], 9, reported.append)
    assert reported == [entries[1]]
    assert cancelled.wait(30)


def test_an_executor_that_is_shut_down_is_named():
    with ThreadPoolExecutor(1) as executor:
        pass
    assert "after shutdown" in tdnet.encode_files("in", executor=executor)[0].error


def test_a_cluster_says_that_it_has_no_workers_and_that_its_scheduler_is_lost():
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None}
    notices = []
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard": False}) as cluster,
        Client(cluster.scheduler_address, timeout=5, set_as_default=False) as client,
        mock.patch.object(following, "_BETWEEN_LOOKS", 0.5),
        notices_to(lambda notice: (notices.append(notice), cluster.close())),
    ):
        outcomes = tdnet.encode_files("in", executor=client.get_executor(pure=False))
    assert "has no workers" in notices[0]
    assert {outcome.error for outcome in outcomes} == {following.SCHEDULER_LOST}
