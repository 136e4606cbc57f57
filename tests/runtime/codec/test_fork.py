import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

import tdnet
from tdnet.encoding.encode import encode_pictures
from tdnet.learned.choice import open_coder
from tdnet.support import forks
from tests.support import photo, run_python

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork", "ignore:building the TensorRT"),
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork"),
]
PICTURE = photo(16, 340)  # two tiles, so that both threads have work


def in_a_child(work):
    """What `work` returns there, or the text of its refusal."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def report():
        try:
            sender.send(work())
        except tdnet.TDNetError as error:
            sender.send(str(error))

    child = context.Process(target=report)
    child.start()
    sender.close()
    try:
        assert receiver.poll(120), "the child hangs"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


def use_and_close(codec):
    data = codec.encode(PICTURE, group=3)
    images = [codec.decode(data), codec.preview(data), *codec.decode_many([data] * 2)]
    codec.close()
    return data, [image.tobytes() for image in images]


def test_a_used_codec_works_in_child_and_grandchild_and_still_in_the_parent():
    codec = tdnet.Codec(threads=2, backend="cpu")
    codec.decode(codec.encode(PICTURE))

    def work():
        codec.encode(PICTURE)
        return in_a_child(lambda: use_and_close(codec)), use_and_close(codec)

    assert in_a_child(work) == (use_and_close(codec),) * 2


def test_the_one_call_functions_work_after_a_fork():
    expected = tdnet.encode(PICTURE)
    assert in_a_child(lambda: tdnet.encode(PICTURE)) == expected


def test_a_fork_lets_the_calls_of_other_threads_end_first():
    codec, stop, inside = tdnet.Codec(threads=2, backend="cpu"), threading.Event(), []
    expected = codec.encode(PICTURE)

    def watched(*arguments, **options):
        inside.append(None)
        try:
            return encode_pictures(*arguments, **options)
        finally:
            inside.pop()

    def keep_busy(work):
        while not stop.is_set():
            work()

    ways = (lambda: codec.encode(PICTURE), lambda: list(codec.encode_many([PICTURE] * 6)))

    with (
        mock.patch("tdnet.encoding.fine_model.encode_pictures", watched),
        mock.patch.object(forks, "PATIENCE", 60),
        ThreadPoolExecutor(2) as pool,
    ):
        busy = [pool.submit(keep_busy, work) for work in ways]
        try:
            found = [in_a_child(lambda: (len(inside), codec.encode(PICTURE))) for _ in range(3)]
        finally:
            stop.set()
    assert found == [(0, expected)] * 3
    assert [future.exception() for future in busy] == [None, None]


def test_a_call_that_is_stuck_with_locks_held_stops_neither_fork_nor_child():
    codec = tdnet.Codec(threads=2, backend="cpu")
    stuck, released = threading.Event(), threading.Event()

    def stick_once(*arguments):
        if not stuck.is_set():
            stuck.set()
            released.wait()
        return open_coder(*arguments)

    with (
        mock.patch("tdnet.learned.machine.open_coder", stick_once),
        mock.patch.object(forks, "PATIENCE", 0.01),
        ThreadPoolExecutor(1) as pool,
    ):
        pool.submit(codec.encode, PICTURE)
        try:
            assert stuck.wait(60)
            found = in_a_child(lambda: use_and_close(codec))
        finally:
            released.set()
    assert found == use_and_close(codec)


def test_an_iterator_that_began_in_the_parent_is_refused():
    with tdnet.Codec(threads=2, backend="cpu") as codec:
        begun, fresh = (codec.encode_many([photo(8, 8)] * 9) for _ in range(2))
        first = next(begun)
        assert "stayed in the parent" in in_a_child(lambda: list(begun))
        assert in_a_child(lambda: list(fresh)) == [first, *begun]


def test_a_child_that_never_uses_its_codec_exits_in_the_ordinary_way():
    done = run_python(
        "import os, signal, sys, numpy, tdnet\n"
        "codec = tdnet.Codec(threads=2, backend='cpu')\n"
        "codec.decode(codec.encode(numpy.zeros((16, 340), 'uint8'), group=1))\n"
        "if os.fork() == 0: signal.alarm(60); sys.exit(7)\n"
        "print(os.waitstatus_to_exitcode(os.wait()[1]))"
    )
    assert done.stdout == "7\n", done.stderr


@pytest.mark.parametrize("backend", ["cuda", None])
def test_a_gpu_is_refused_in_the_child_and_left_alone(driver, backend):
    def close():
        with driver.counting("live") as changes:
            codec.close()
        return changes

    with tdnet.Codec(backend=backend) as codec:
        data = codec.encode(photo(8, 8))
        assert "start processes with spawn" in in_a_child(lambda: codec.decode(data))
        assert in_a_child(close) == {"live": 0}
        assert codec.encode(photo(8, 8)) == data
