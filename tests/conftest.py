import os
import re
import sys
from importlib import import_module
from typing import NamedTuple
from unittest import mock

# Tests run side by side, so each keeps to one core. This must come before NumPy is imported.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import settings
from PIL import Image

import tdnet
from on_card.running import NO_RUNNER
from tdnet.cli.app import exit_code
from tdnet.learned.choice import with_checkpoint
from tdnet.learned.interface import UnavailableError
from tdnet.model.catalogue import TUNE_FOLDERS
from tests.support import CHECKPOINT, COMPACT_MODEL, SHIPPED_MODELS, photo, skip_outside_ci
from tests.untrained import write_untrained_vgg

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

_COMMANDS = {
    "tdnet": "tdnet.cli.main",
    "tdnet-run": "tdnet.cli.run",
    "tdnet-train": "tdnet_train.cli",
    "tdnet-export": "tdnet_export.cli",
    "tdnet-bench": "tdnet_bench.cli",
}


class Finished(NamedTuple):
    code: int
    out: str
    err: str

    def refused(self, words):
        """Whether it failed with exactly one line, which has these words."""
        return self.code != 0 and self.err.count("\n") == 1 and words in self.err


def call(name, *arguments):
    with mock.patch.object(sys, "argv", [name, *map(str, arguments)]):
        code = exit_code(import_module(_COMMANDS[name]).app)
    if name == "tdnet-train":  # it sets the processor's mode for the rest of its process
        import_module("torch").set_flush_denormal(False)
    return code


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch, request):
    """Runs a command in this process, in an empty current folder."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        capsys.readouterr()
        done = Finished(call(name, *arguments), *capsys.readouterr())
        if done.code:
            _skip_if_no_runner(request.node, done.err)
        return done

    return run


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    cache, vgg = (
        tmp_path_factory.mktemp("cache"),
        write_untrained_vgg(tmp_path_factory.mktemp("vgg")),
    )
    with mock.patch.dict(os.environ, TDNET_CACHE=str(cache), TDNET_VGG=str(vgg)):
        yield


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def codec():
    with tdnet.Codec(threads=1, backend="cpu") as opened:
        yield opened


@pytest.fixture(scope="session")
def compact_codec():
    """For what holds of the model tuned for PSNR, whichever is the default."""
    with tdnet.Codec(COMPACT_MODEL, threads=1, backend="cpu") as opened:
        yield opened


@pytest.fixture(scope="session", params=sorted(TUNE_FOLDERS.values()))
def shipped_codec(request):
    """Makes a test run with each shipped model that encodes."""
    with tdnet.Codec(SHIPPED_MODELS / request.param, threads=1, backend="cpu") as opened:
        yield opened


@pytest.fixture(scope="session")
def pictures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")
    for index in range(4):
        Image.fromarray(photo(400, 360)[40 * index :][:200, 30 * index :][:, :192]).save(
            folder / f"{index}.png"
        )
    return folder


@pytest.fixture(scope="session")
def trained(tmp_path_factory, pictures):
    """Gives the run folder of a tiny model of any pair, with its export in engine/."""
    folders = {}

    def train(arch, layer):
        if (arch, layer) not in folders:
            run = tmp_path_factory.mktemp(f"{arch}-{layer}")
            model = ("--arch", arch, "--layer", layer, "--width", 0.1, "--pretrain", 0.3)
            sizes = ("--steps", 6, "--crop", 64, "--batch", 2)
            assert call("tdnet-train", pictures, "-o", run, *model, *sizes, "--quiet") == 0
            export = ("--ckpt", run / "best.pt", "-o", run / "engine", "--no-tensorrt", "--quiet")
            assert call("tdnet-export", *export) == 0
            folders[arch, layer] = run
        return folders[arch, layer]

    return train


@pytest.fixture(scope="session")
def half_engine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("half")
    options = ("--precision", "fp16", "--no-tensorrt", "--quiet")
    assert call("tdnet-export", "--ckpt", CHECKPOINT, "-o", folder, *options) == 0
    return folder


@pytest.fixture
def driver():
    """The stand-in driver under the real pycuda, with doubles that run the graphs."""
    from tests import standin

    skip_outside_ci(standin.build.what_is_missing())
    from tests.standin import graph_runners, nvml, torch_on_cpu

    with (
        standin.installed() as installed,
        graph_runners.installed(installed),
        torch_on_cpu.installed(installed),
        nvml.installed(percent=50),
    ):
        yield installed


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    """Makes a test run on the stand-in, and under `pytest -m gpu` on a real card with no double."""
    if request.param == "stand-in":
        request.getfixturevalue("driver")


@pytest.fixture(params=["tensorrt", "cuda", "torch"])
def open_on_gpu(request):
    """Makes a test run with each GPU backend. `checkpoint` is that of the engine folder's model."""

    def open_codec(engine=None, checkpoint=CHECKPOINT, **options):
        backend = with_checkpoint(request.param, checkpoint if request.param == "torch" else None)
        return tdnet.Codec(engine, backend=backend, **options)

    return open_codec


def pytest_ignore_collect(collection_path, config):
    """A GPU host need not have what the other tests import."""
    if config.option.markexpr != "gpu":
        return None
    files = collection_path.rglob("test_*.py") if collection_path.is_dir() else [collection_path]
    texts = (file.read_text() for file in files if file.suffix == ".py")
    return None if any(re.search(r"\bgpu\b", text) for text in texts) else True


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except UnavailableError as missing:
        _skip_if_no_runner(item, str(missing))
        raise


pytest_runtest_setup = pytest_runtest_call


def _skip_if_no_runner(test, error):
    """On a real card, the library that should run the networks is named if it is not there."""
    if test.get_closest_marker("gpu") and (missing := NO_RUNNER.search(error)):
        pytest.skip(missing[0])
