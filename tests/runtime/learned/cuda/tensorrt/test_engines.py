import hashlib
import shutil
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import pytest

import tdnet
from tdnet.learned.cuda.tensorrt import engines
from tdnet.learned.cuda.tensorrt.libraries import Release
from tdnet.model.folder import Model
from tests.support import DEFAULT_MODEL, ROOT, photo

pytestmark = pytest.mark.filterwarnings("ignore:building the TensorRT")


def test_a_failed_build_gives_tensorrts_own_reason():
    library = pytest.importorskip("tensorrt_rtx")
    wrong_depth = mock.patch.object(engines, "profiles", return_value=[[(1, 32, 32, 5)] * 3])
    with (
        wrong_depth,
        pytest.raises(tdnet.TDNetError, match=r"cannot build the encoder.*(?i:dimension)"),
    ):
        engines.build_engine(library, Model(DEFAULT_MODEL), "encoder", None)


@pytest.fixture
def engine(tmp_path, monkeypatch):
    """A small model, with nothing of it in any cache."""
    monkeypatch.setenv("TDNET_CACHE", str(tmp_path / "cache"))
    return shutil.copytree(ROOT / "tests/frozen/v1/paper", tmp_path / "engine")


def encode_once(engine, backend="tensorrt"):
    with tdnet.Codec(engine, backend=backend) as codec:
        return codec.encode(photo(), group=1)


def test_only_the_needed_engine_is_built_and_a_second_start_gets_its_kernels(
    driver, engine, tmp_path
):
    from tests.standin import graph_runners

    encode_once(engine)
    (kernels,) = tmp_path.glob("cache/*.engine.kernels")
    stored = kernels.read_bytes()
    with mock.patch.object(graph_runners.RuntimeCache, "deserialize") as deserialize:
        encode_once(engine)
    deserialize.assert_called_once_with(stored)
    (plan,) = engine.glob("tensorrt/*.engine")
    assert plan.name.startswith("encoder")
    assert hashlib.sha256(plan.read_bytes()).digest() in graph_runners.ENGINES  # just as built


def test_an_engine_built_ahead_is_used_and_a_stale_one_rebuilt(driver, engine):
    from tdnet_export.cli import build_engines
    from tests.standin import graph_runners

    build_engines(Model(engine), None)
    with mock.patch.object(engines, "build_engine", side_effect=AssertionError):
        encode_once(engine)
    with (
        mock.patch.dict(graph_runners.ENGINES, clear=True),
        pytest.warns(tdnet.TDNetWarning, match="is stale"),
    ):
        encode_once(engine)


def test_an_engine_folder_of_release_1_opens_and_its_engines_are_rebuilt(driver, engine):
    expected = encode_once(engine)
    (plan,) = engine.glob("tensorrt/*.engine")
    # That release put the digest in front of the plan, and none beside it.
    plan.write_bytes(hashlib.sha256(plan.read_bytes()).digest() + plan.read_bytes())
    plan.with_suffix(".engine.sha256").unlink()
    with pytest.warns(tdnet.TDNetWarning, match="passed over and rebuilt"):
        assert encode_once(engine) == expected
    with mock.patch.object(engines, "build_engine", side_effect=AssertionError):
        assert encode_once(engine) == expected


def test_a_failed_build_is_not_tried_again_until_its_note_is_deleted(driver, engine, tmp_path):
    import polygraphy.config

    polygraphy.config.USE_TENSORRT_RTX = True
    builder = "polygraphy.backend.trt.engine_bytes_from_network"
    for cause in ("out of memory", "no tactic"):  # the first may pass, so it is not remembered
        with (
            mock.patch(builder, side_effect=RuntimeError(cause)),
            pytest.raises(tdnet.TDNetError, match=cause),
        ):
            encode_once(engine)
    with pytest.warns(tdnet.TDNetWarning, match="passed over.*no tactic.*earlier try"):
        encode_once(engine, backend=None)
    (note,) = tmp_path.glob("cache/*.failed-on-13000")
    note.unlink()
    assert encode_once(engine)


def test_classic_tensorrts_timings_reach_the_next_build_on_the_same_card(engine):
    library = SimpleNamespace(__name__="tensorrt", __version__="11.4")

    def build_on(name):
        config = mock.Mock(spec=["create_timing_cache", "set_timing_cache", "get_timing_cache"])
        config.get_timing_cache().serialize.return_value = b"times"
        with engines.kept_timings(config, library, SimpleNamespace(name=name, architecture=86)):
            assert config.set_timing_cache.call_args.args == (
                config.create_timing_cache.return_value,
            )
        return config.create_timing_cache.call_args.args[0]

    assert [build_on(name) for name in "AAB"] == [b"", b"times", b""]


def test_the_engine_cache_key_holds_all_that_an_engine_depends_on():
    def name(library="tensorrt", version="11.4", gpu="A", architecture=86, **changes):
        model = Model(DEFAULT_MODEL)
        model.manifest = replace(model.manifest, **changes)
        device = mock.Mock(architecture=architecture)
        device.name = gpu
        return engines.engine_name(Release(library, version), model, "encoder", device)

    variants = [
        {"library": "tensorrt_rtx"},
        {"version": "10.16"},
        {"gpu": "B"},
        {"architecture": 89},
    ]
    variants += [{"precision": "fp16"}, {"section_tiles": 2}, {"sha256": {"encoder.onnx": "0"}}]
    assert name() == name()
    assert len({name(**variant) for variant in ({}, *variants)}) == len(variants) + 1
