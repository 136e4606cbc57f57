"""A stand-in CUDA driver, so that the real pycuda runs our real kernel source with no GPU."""

import ctypes
import gc
import sys
from contextlib import contextmanager
from functools import cache
from unittest import mock

from tdnet_kernels.cuda import compiler
from tests.standin import build

Work = ctypes.CFUNCTYPE(ctypes.c_int)


class Driver:
    """Its items are the driver's counters and settings, by name."""

    def __init__(self):
        self.library = library = ctypes.CDLL(str(build.driver_library()))
        library.standin_get.restype = ctypes.c_long
        library.standin_set.argtypes = [ctypes.c_char_p, ctypes.c_long]
        library.standin_register.argtypes = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_char_p]
        library.standin_holds.argtypes = [ctypes.c_size_t, ctypes.c_size_t]
        library.standin_enqueue.argtypes = [ctypes.c_size_t, Work]
        self._callbacks = []

    def __getitem__(self, name):
        return self.library.standin_get(name.encode())

    def __setitem__(self, name, value):
        self.library.standin_set(name.encode(), value)

    @contextmanager
    def counting(self, *names):
        if "live" in names:
            gc.collect()  # or what an earlier test left in a cycle may be freed during the count
        before, changes = {name: self[name] for name in names}, {}
        yield changes
        changes.update({name: self[name] - before[name] for name in names})

    def enqueue(self, stream, work):
        """Run `work` when the stream is next synchronised. Returns whether that was accepted."""

        def call():
            try:
                work()
            except Exception as error:
                print(f"queued work failed: {error!r}", file=sys.stderr)
                return 1
            return 0

        callback = Work(call)
        self._callbacks.append(callback)  # ctypes frees a callback that nothing refers to
        return self.library.standin_enqueue(stream, callback) == 0

    def compile(self, source, architecture, sanitizer=None):
        """A real cubin, which the driver will answer with a CPU build of the same source."""
        cubin, report = real_cubin(source, architecture)
        library = build.kernel_library(source, architecture, sanitizer)
        self.library.standin_register(cubin, len(cubin), str(library).encode())
        return cubin, report


_compile_cubin = compiler.compile_cubin


def real_cubin(source, architecture):
    def make(folder):
        cubin, report = _compile_cubin(source, architecture)
        (folder / "cubin").write_bytes(cubin)
        (folder / "report").write_text(report)

    folder = build.built("cubin", (source, architecture, compiler.nvrtc_version()), make)
    return (folder / "cubin").read_bytes(), (folder / "report").read_text()


@cache
def _driver():
    return Driver()


@contextmanager
def installed():
    """Two GPUs for as long as this lasts. Afterwards the driver stays loaded, and reports none."""
    driver, folder = _driver(), str(build.pycuda_folder())
    sys.path.insert(0, folder)
    settings = {"devices": 2, "architecture": 86, "version": 13000}
    for name, value in (settings | {"reversed": 0, "largest_allocation": 0}).items():
        driver[name] = value
    try:
        with mock.patch.object(compiler, "compile_cubin", driver.compile):
            yield driver
    finally:
        driver["devices"] = 0
        sys.path.remove(folder)
