import errno
import resource
import signal
import subprocess
import time
from pathlib import Path
from unittest import mock

import pytest

import tdnet
from tests.runtime.cli.folders import files_here, make_tree
from tests.support import command_line, run_process


@pytest.mark.parametrize(
    "fault",
    [OSError(errno.ENOSPC, "No space"), OSError(errno.EROFS, "Read-only"), KeyboardInterrupt],
)
def test_a_failed_write_leaves_the_old_file_and_no_other(cli, fault):
    Path("a.tdn").write_text("older")
    before = files_here()
    with mock.patch("os.fsync", side_effect=fault):
        assert cli("tdnet", "encode", "a.png", "--force").code != 0
    assert files_here() == before


def test_a_real_failure_in_mid_write_leaves_nothing(cli):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    done = run_process("tdnet", "encode", "a.png", preexec_fn=small_disk, text=True)
    assert (done.returncode, list(files_here())) == (1, ["a.png"])
    assert "cannot write" in done.stderr


@pytest.mark.parametrize("kind", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_job_leaves_only_whole_files(cli, kind):
    make_tree(*(f"in/{index}.png" for index in range(400)))
    with subprocess.Popen(
        command_line("tdnet", "encode", "in", "--threads", 2),
        stderr=subprocess.PIPE,
        # A background job would inherit that it ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        while job.poll() is None and not any(Path("in").glob("*.tdn")):
            time.sleep(0.005)
        job.send_signal(kind)
        assert b"Traceback" not in job.stderr.read()
    assert job.returncode != 0
    assert {tdnet.info(path.read_bytes()).width for path in Path("in").glob("*.tdn")} == {24}
