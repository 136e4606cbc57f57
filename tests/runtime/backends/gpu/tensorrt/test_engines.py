import shutil
from dataclasses import replace
from unittest import mock

import pytest

import tdnet
from tdnet.engine.catalogue import DEFAULT_MODEL
from tdnet.engine.folder import Model

pytestmark = pytest.mark.filterwarnings("ignore:building the TensorRT")


def test_a_failed_build_gives_tensorrts_own_reason():
    from tdnet.backends.gpu.tensorrt import engines

    library = pytest.importorskip("tensorrt_rtx")
    wrong_depth = mock.patch.object(engines, "profile_shapes", return_value=[(1, 32, 32, 5)] * 3)
    with (
        wrong_depth,
        pytest.raises(tdnet.TDNetError, match=r"cannot build the encoder.*(?i:dimension)"),
    ):
        engines.build_engine(library, Model(DEFAULT_MODEL), "encoder", None)


def test_a_stale_engine_is_rebuilt_with_a_notice(driver, trained, tmp_path):
    from tests.standin import graph_runners

    engine = shutil.copytree(
        trained("paper", "paper") / "engine",
        tmp_path / "engine",
        ignore=shutil.ignore_patterns("tensorrt"),
    )
    tdnet.Codec(engine, backend="tensorrt").close()
    assert len(list(engine.glob("tensorrt/*.engine"))) == 2
    with (
        mock.patch.dict(graph_runners.ENGINES, clear=True),
        pytest.warns(tdnet.TDNetWarning, match="is stale"),
    ):
        tdnet.Codec(engine, backend="tensorrt").close()


def test_the_engine_cache_key_holds_all_that_an_engine_depends_on():
    from tdnet.backends.gpu.tensorrt.engines import engine_name

    def name(library="tensorrt", version="11.4", gpu="A", architecture=86, **changes):
        model = Model(DEFAULT_MODEL)
        model.manifest = replace(model.manifest, **changes)
        device = mock.Mock(architecture=architecture)
        device.name = gpu
        return engine_name(
            mock.Mock(__name__=library, __version__=version), model, "encoder", device
        )

    variants = [
        {"library": "tensorrt_rtx"},
        {"version": "10.16"},
        {"gpu": "B"},
        {"architecture": 89},
    ]
    variants += [{"precision": "fp16"}, {"piece_tiles": 2}, {"sha256": {"encoder.onnx": "0"}}]
    assert name() == name()
    assert len({name(**variant) for variant in ({}, *variants)}) == len(variants) + 1
