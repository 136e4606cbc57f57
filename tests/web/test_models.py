"""`make web` packs the light models that TDNET_MODELS leads to, beside the shipped ones."""

import hashlib
import json
import shutil

import numpy as np
import pytest

import tdnet
from tests.support import COMPACT_MODEL, DEFAULT_MODEL, ROOT, levels_apart, photo
from tests.web.samples import python_rgba, with_header

OWN_ID = "0badc0de"


@pytest.fixture
def own_model(tmp_path, monkeypatch):
    """It is the default one with a little less contrast, and has only what decoding needs."""
    (folder := tmp_path / "models" / "own").mkdir(parents=True)
    monkeypatch.setenv("TDNET_MODELS", str(folder.parent))
    shutil.copy(DEFAULT_MODEL / "tables.npz", folder)
    weights = dict(np.load(DEFAULT_MODEL / "synthesis.npz"))
    np.savez(folder / "synthesis.npz", **weights | {"synthesis": weights["synthesis"] * 0.9})
    digests = {
        path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in folder.iterdir()
    }
    manifest = json.loads((DEFAULT_MODEL / "manifest.json").read_text())
    manifest |= {"model_id": OWN_ID, "sha256": digests}
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


@pytest.fixture
def build(web_browser, monkeypatch, tmp_path):
    """The compiled modules are taken from dist/."""
    monkeypatch.syspath_prepend(ROOT / "runtime" / "web")
    import build

    modules = {
        name: next(web_browser.DIST.glob(f"{name}-*")).read_bytes() for name in build.MODULES
    }
    monkeypatch.setattr(build, "compile_modules", lambda: modules)
    return lambda: build.build(tmp_path / "dist") or tmp_path / "dist"


def test_each_file_is_decoded_by_its_own_model(own_model, build, decode_all, codec):
    shutil.copytree(COMPACT_MODEL, own_model.with_name("compact"))
    shipped = codec.encode(photo())
    own = with_header(shipped, model_id=OWN_ID)
    with tdnet.Codec(backend="cpu") as finding:
        wanted = [python_rgba(finding, data) for data in (own, shipped, own)]
    assert levels_apart(*wanted[:2]) > 5
    dist = build()
    assert levels_apart(decode_all([own, shipped, own], dist), wanted) <= 1
    next(dist.glob(f"model-{codec.model_id}-*")).unlink()
    first, second = decode_all([own, shipped], dist)
    assert (levels_apart(first, wanted[0]) <= 1, "did not load" in second) == (True, True)


def test_a_damaged_or_missing_model_stops_the_build(own_model, build):
    shutil.copy(DEFAULT_MODEL / "synthesis.npz", own_model)
    with pytest.raises(SystemExit, match=r"synthesis\.npz is damaged"):
        build()
    shutil.rmtree(own_model)
    with pytest.raises(SystemExit, match="check TDNET_MODELS"):
        build()
