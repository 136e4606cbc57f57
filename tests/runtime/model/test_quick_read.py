import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tdnet
from tdnet.model.folder import TABLES, Model
from tdnet.model.manifest import MANIFEST
from tdnet.model.quick_read import read_arrays
from tests.support import DEFAULT_MODEL, SHIPPED_MODELS, run_python

FOLDERS = sorted(manifest.parent for manifest in SHIPPED_MODELS.glob(f"*/{MANIFEST}"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_shipped_model_passes_the_checks_that_it_is_spared(folder):
    checked = Model(folder)
    assert checked.manifest == Model(folder, shipped=True).manifest
    assert checked.light_decoder if checked.has_native_weights else checked.coder
    for archive in folder.glob("*.npz"):
        ours, numpys = read_arrays(archive.read_bytes()), dict(np.load(archive))
        assert ours.keys() == numpys.keys()
        for name, array in numpys.items():
            assert_array_equal(ours[name], array, strict=True)


@pytest.mark.parametrize("name", [MANIFEST, TABLES])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:20] + bytes(byte ^ 1 for byte in data[20:]),
        lambda data: data[:999] + b'"{' + data[1001:],
    ],
)
def test_a_damaged_installation_is_one_clear_error(tmp_path, name, damage):
    folder = shutil.copytree(DEFAULT_MODEL, tmp_path / "model")
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(tdnet.TDNetError, match=f"{name} is not valid"):
        _ = Model(folder, shipped=True).coder


def test_a_shipped_model_loads_without_the_checking_libraries():
    done = run_python(
        "import sys, numpy, PIL.ImageFile; start = set(sys.modules); import tdnet\n"
        "before = set(sys.modules); assert not {'msgspec', 'pathlib'} & (before - start)\n"
        "tdnet.Codec(backend='cpu').models.default.coder\n"
        "print('loaded', *set(sys.modules) - before)"
    )
    assert "loaded" in done.stdout
    assert not {"msgspec", "zipfile", "hashlib", "pathlib"} & set(done.stdout.split())


@pytest.mark.parametrize("collecting", [True, False])
def test_importing_leaves_the_garbage_collector_as_it_was(collecting):
    switch = "gc.enable()" if collecting else "gc.disable()"
    done = run_python(f"import gc; {switch}; import tdnet; print(gc.isenabled())")
    assert done.stdout.split() == [str(collecting)]


def test_importing_leaves_frozen_objects_frozen():
    done = run_python(
        "import gc; kept = []; gc.freeze(); import tdnet\n"
        "print(any(each is kept for each in gc.get_objects()), gc.get_freeze_count() > 0)"
    )
    assert done.stdout.split() == ["False", "True"]
