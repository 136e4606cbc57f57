import errno
import io
import signal
import threading
from unittest import mock

import pytest
from PIL import Image

import tdnet
from tdnet.errors import TDNetError, shortages_named
from tdnet.support.calls import Calls
from tdnet.support.threads import Workers
from tests.support import photo, run_python


def test_close_in_a_signals_handler_lets_the_interrupted_call_end():
    codec, file = tdnet.Codec(threads=2, backend="cpu"), io.BytesIO()
    Image.fromarray(photo()).save(file, "PNG")
    file.seek(0)

    class Upload:
        def read(self, size):
            signal.raise_signal(signal.SIGUSR1)
            return file.read(size)

    before = signal.signal(signal.SIGUSR1, lambda *_: codec.close())
    try:
        assert tdnet.info(codec.encode(Upload())).width == 96
    finally:
        signal.signal(signal.SIGUSR1, before)
    with pytest.raises(TDNetError, match="closed"):
        codec.encode(photo())


def test_after_ctrl_c_closing_waits_for_no_call_and_frees_nothing_early():
    workers = Workers(1)
    calls, (inside, may_end, freed) = Calls(workers), (threading.Event() for _ in range(3))

    def call():
        with calls.one():
            inside.set()
            return may_end.wait(30) and not freed.is_set()

    running = workers.submit(call)
    assert inside.wait(30)
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        calls.close(then=freed.set)
    may_end.set()
    assert running.result()
    assert freed.wait(30)


def test_calls_and_imports_work_after_the_main_thread_has_ended_and_at_exit():
    done = run_python(
        "import atexit, threading\n"
        "def work():\n"
        "    import numpy, tdnet\n"
        "    pixels = numpy.random.default_rng(0).integers(99, 140, (16, 700, 3), 'u1')\n"
        "    codec = tdnet.Codec(threads=2, backend='cpu')\n"
        "    files = [codec.encode(pixels), *codec.encode_many([pixels])]\n"
        "    print([image.width for image in codec.decode_many(files)])\n"
        "atexit.register(work)\n"
        "threading.Thread(target=lambda: (threading.main_thread().join(), work())).start()"
    )
    assert (done.stdout, done.stderr) == ("[700, 700]\n" * 2, "")


def test_without_threads_the_caller_does_the_work_and_is_told(codec):
    expected = codec.encode(photo(16, 700))
    with (
        mock.patch("threading.Thread.start", side_effect=RuntimeError("can't start new thread")),
        pytest.warns(tdnet.TDNetWarning, match="would not start 3 threads"),
        tdnet.Codec(threads=3, backend="cpu") as starved,
    ):
        assert list(starved.encode_many([photo(16, 700)] * 2)) == [expected] * 2


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        (MemoryError(), "^out of memory"),
        (OSError(errno.ENOMEM, "Cannot allocate memory"), "^out of memory"),
        (Exception("[ONNXRuntimeError] : 6 : Conv failed: std::bad_alloc"), "^out of memory"),
        (ImportError("libx.so: failed to map segment from shared object"), "^out of memory"),
        (RuntimeError("pthread_create failed, error code: 11"), "another thread"),
        (FileNotFoundError(errno.ENOENT, "No such file", "out of memory.png"), "check the file"),
        (TDNetError("the GPU is out of memory (at 0); free some."), "check the file"),
    ],
)
def test_a_shortage_is_named_whatever_was_blamed_for_it(cause, words):
    with pytest.raises(TDNetError, match=words), shortages_named():
        raise TDNetError("it cannot be read; check the file.") from cause


def test_a_real_lack_of_memory_is_blamed_on_no_file_and_spoils_no_later_call():
    done = run_python(
        "import resource, numpy, tdnet\n"
        "codec, small = tdnet.Codec(threads=1, backend='cpu'), numpy.zeros((9, 9), 'u1')\n"
        "large = numpy.zeros((2800, 2800), 'u1')\n"
        "flat = codec.encode(large, lossless=True)\n"
        "codec.decode(codec.encode(small, group=1))\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + (20 << 20), -1))\n"
        "for call in lambda: codec.decode(flat), lambda: codec.encode(large, lossless=True):\n"
        "    try: call()\n"
        "    except tdnet.TDNetError as error: print(isinstance(error, MemoryError))\n"
        "print(codec.decode(codec.encode(small, group=1)).size)"
    )
    assert done.stdout == "True\nTrue\n(9, 9)\n", done.stderr
