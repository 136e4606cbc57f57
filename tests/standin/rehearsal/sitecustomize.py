"""Every Python process gets an imitation H100, so that gpu_check.py can be rehearsed with no card.

    PATH=$PWD/tests/standin/rehearsal:$PATH PYTHONPATH=$PWD/tests/standin/rehearsal \\
        python3.12 benchmarks/gpu_check.py --bundle gpu-bundle --brief --minutes 60

Each double goes in when its module is imported. The card's name in the report is "Stand-in 0".
"""

import os
import sys
import tempfile
from contextlib import ExitStack
from functools import cache, partial
from importlib import import_module
from importlib.machinery import PathFinder
from pathlib import Path

sys.path.append(str(Path(__file__).parents[3]))
_COMPILER = "tdnet_kernels.cuda.compiler"
_patches = ExitStack()


@cache
def _driver():
    from tests import standin

    # The driver knows only the cubins that this process has asked it for.
    os.environ["TDNET_CACHE"] = _patches.enter_context(tempfile.TemporaryDirectory())
    driver = standin.Driver()
    driver["devices"], driver["architecture"] = 1, 90
    return driver


def _compiler(module):
    import_module("tests.standin")  # first, since it keeps the real function
    module.compile_cubin = lambda *arguments: _driver().compile(*arguments)


def _torch(_):
    from tests.standin import torch_on_cpu

    _patches.enter_context(torch_on_cpu.installed(_driver()))


def _nvjpeg(module):
    module.NvJpeg.__init__ = lambda peer, _: setattr(peer, "_place", module.torch.device("cpu"))
    module.torch.cuda.synchronize = lambda device=None: None


def _nvml(_):
    from tests.standin import nvml

    _patches.enter_context(nvml.installed(50))


_DOUBLES = {
    "pycuda": lambda _: _driver(),
    _COMPILER: _compiler,
    "tdnet_export.torch_runner": _torch,
    "tdnet_bench.latency.nvjpeg": _nvjpeg,
    "tdnet_bench.latency.cards": _nvml,
}


class _Finder:
    def find_spec(self, name, path, target=None):
        spec = PathFinder.find_spec(name, path) if name in _DOUBLES else None
        if spec:
            spec.loader.exec_module = partial(_load_with_double, spec.loader.exec_module)
        return spec


def _load_with_double(load, module):
    load(module)
    import_module(_COMPILER)  # before a double imports tests.standin, which would import it midway
    _DOUBLES[module.__name__](module)


sys.meta_path.insert(0, _Finder())
