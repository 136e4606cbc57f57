import errno
import io
import os
import resource
import signal
import subprocess
import time
from pathlib import Path
from unittest import mock

import pytest
from PIL import Image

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


@pytest.mark.parametrize("inputs", [["pipe.png"], ["a.png", "pipe.png"], ["pipe.png", "-o", "-"]])
def test_ctrl_c_does_not_wait_for_work_that_never_ends(cli, inputs):
    os.mkfifo("pipe.png")
    with (
        subprocess.Popen(
            command_line("tdnet", "encode", *inputs, "--threads", 1),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as job,
        Path("pipe.png").open("wb"),
    ):
        job.send_signal(signal.SIGINT)
        said = job.communicate(timeout=60)[1]
    assert (job.returncode, said.endswith("interrupted.\n")) == (130, True)
    assert ("a.png -> a.tdn" in said) == ("a.png" in inputs)


@pytest.mark.parametrize("arguments", [("-o", "-"), ("--json",)])
def test_stdout_that_is_cut_short_is_a_failure_even_unbuffered(cli, arguments):
    Path("a.tdn").touch()
    with Path("out").open("wb") as file:
        done = subprocess.run(
            command_line("tdnet", "encode", "a.png", "--skip-existing", *arguments),
            stdout=file,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONDONTWRITEBYTECODE": "1"},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50)),
        )
    assert (done.returncode, done.stderr.count(b"\n"), b"too large" in done.stderr) == (1, 1, True)


@pytest.mark.parametrize(("closed", "words"), [(0, b"cannot read"), (1, b"write stdout"), (2, b"")])
def test_a_closed_stream_is_named_and_spoils_no_other(cli, closed, words):
    picture = Path("a.png").read_bytes()
    done = run_process("tdnet", "encode", "-", input=picture, preexec_fn=lambda: os.close(closed))
    assert (done.returncode, done.stderr.count(b"\n")) == (bool(words), bool(words))
    assert words in done.stderr
    assert done.stdout == (b"" if words else tdnet.encode("a.png"))


def test_a_pipe_that_was_left_non_blocking_gets_every_byte(cli, random):
    noise = random.integers(0, 256, (300, 300, 3), "u1")
    data = tdnet.encode(noise, lossless=True)

    def unblock():
        os.set_blocking(0, False)
        os.set_blocking(1, False)

    done = run_process("tdnet", "decode", "-", input=data, preexec_fn=unblock)
    assert Image.open(io.BytesIO(done.stdout)).tobytes() == noise.tobytes()
