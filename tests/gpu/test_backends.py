import gc
import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet.cli.doctor import PIXEL_BOUNDS
from tdnet.engine.catalogue import DEFAULT_MODEL
from tdnet.engine.folder import Model
from tdnet.images.psnr import psnr
from tdnet.support import timing
from tests.support import levels_apart, photo

pytestmark = pytest.mark.filterwarnings("ignore:building the TensorRT")
both = pytest.mark.parametrize("backend", ["tensorrt", "cuda"])


def assert_files_cross_over(first, second, picture, bound, **rate):
    files = [codec.encode(picture, **rate) for codec in (first, second)]
    decoded = [[np.asarray(codec.decode(data)) for codec in (first, second)] for data in files]
    assert max(levels_apart(*pair) for pair in decoded) <= bound
    assert len(files[0]) == pytest.approx(len(files[1]), rel=0.03)
    assert psnr(picture, decoded[0][0]) == pytest.approx(psnr(picture, decoded[1][0]), abs=0.2)


@both
@pytest.mark.parametrize("rate", [{"quality": 60}, {"group": 3}], ids=str)
def test_files_cross_over_with_the_cpu(gpu, codec, backend, rate):
    with tdnet.Codec(backend=backend) as on_gpu:
        assert on_gpu.backend == backend
        assert_files_cross_over(on_gpu, codec, photo(50, 350), PIXEL_BOUNDS["fp32"], **rate)


@both
def test_half_precision_files_cross_over(gpu, codec, half_engine, backend):
    with tdnet.Codec(half_engine, backend=backend) as on_gpu:
        assert_files_cross_over(on_gpu, codec, photo(), PIXEL_BOUNDS["fp16"], quality=70)


@both
def test_the_papers_layer_runs_on_the_gpu(gpu, trained, backend):
    engine = trained("paper", "paper") / "engine"
    with tdnet.Codec(engine, backend=backend) as on_gpu, tdnet.Codec(engine, backend="cpu") as cpu:
        for data in (on_gpu.encode(photo(), group=1), cpu.encode(photo(), group=6)):
            assert levels_apart(on_gpu.decode(data), cpu.decode(data)) <= 1


def test_a_picture_larger_than_the_profile_runs_in_pieces(gpu, codec):
    picture = photo(32, 1700)
    with tdnet.Codec(backend="tensorrt") as on_gpu:
        assert picture.shape[1] > 8 * on_gpu.models.default.manifest.largest_window
        assert_files_cross_over(on_gpu, codec, picture, 1, quality=50)


@both
def test_one_codec_serves_many_threads(gpu, backend):
    batch = [photo(32 + 8 * index, 64) for index in range(6)]
    with tdnet.Codec(backend=backend, threads=3) as on_gpu, ThreadPoolExecutor(3) as pool:
        files = [on_gpu.encode(picture) for picture in batch]
        assert list(pool.map(on_gpu.encode, batch)) == list(on_gpu.encode_many(batch)) == files
        assert list(on_gpu.decode_many(files)) == [on_gpu.decode(data) for data in files]


def test_doctor_checks_each_gpu_backend_against_the_cpu(gpu, cli):
    done = cli("tdnet", "doctor")
    assert done.code == 0
    assert "ok  backend tensorrt: agrees with the CPU" in done.out
    assert "ok  backend cuda: agrees with the CPU" in done.out
    assert "default backend: tensorrt" in done.out


@pytest.mark.parametrize(
    ("rate", "launches", "copies"), [({"quality": 50}, (1, 1), 3), ({"group": 3}, (24, 6), 5)]
)
def test_warm_calls_allocate_nothing_and_synchronise_once(driver, rate, launches, copies):
    picture, counters = (
        photo(32, 352),
        ("allocations", "synchronisations", "launches", "copies", "events"),
    )
    with tdnet.Codec(backend="tensorrt", threads=1) as codec:
        codec.decode(codec.encode(picture, **rate))
        with driver.counting(*counters, "bytes_up", "bytes_down") as encoding:
            data = codec.encode(picture, **rate)
        with driver.counting(*counters, "bytes_up", "bytes_down") as decoding:
            codec.decode(data)
    integers = 2 * (614_400 + ("group" in rate) * (169_344 + 64))  # two tiles
    control = 32 * 3
    assert list(encoding.values()) == [
        0,
        1,
        launches[0],
        copies,
        0,
        picture.size + control,
        integers,
    ]
    assert list(decoding.values()) == [
        0,
        1,
        launches[1],
        copies,
        0,
        integers + control,
        picture.size,
    ]


def test_stages_are_timed_with_events_and_marked_for_nsight(driver):
    import nvtx

    with (
        tdnet.Codec(backend="cuda") as codec,
        mock.patch.object(nvtx, "annotate", wraps=nvtx.annotate) as marks,
        driver.counting("events", "synchronisations") as counts,
        timing.recording() as stages,
    ):
        codec.encode(photo())
    on_device = ["upload", "encoder", "tucker", "quantizer", "download"]
    assert [call.args[0] for call in marks.call_args_list] == on_device
    assert counts == {"events": 6, "synchronisations": 1}
    assert all(stages[name] >= 0 for name in on_device)


@both
@pytest.mark.parametrize("closed", [True, False], ids=["closed", "forgotten"])
def test_everything_is_freed_inside_the_context(driver, backend, closed):
    gc.collect()
    with driver.counting("live", "calls_without_context", "context_depth") as changes:
        codec = tdnet.Codec(backend=backend, threads=2)
        list(codec.decode_many(list(codec.encode_many([photo()] * 3))))
        assert driver["live"] > 0
        if closed:
            with ThreadPoolExecutor(1) as other_thread:
                other_thread.submit(codec.close).result()
        else:
            del codec
            gc.collect()
    assert changes == {"live": 0, "calls_without_context": 0, "context_depth": 0}


@both
def test_running_out_of_device_memory_leaves_the_codec_usable(driver, backend):
    with tdnet.Codec(backend=backend, threads=1) as codec:
        before = codec.encode(photo())
        driver["largest_allocation"] = 500_000
        with pytest.raises(tdnet.TDNetError, match="GPU is out of memory"):
            codec.encode(photo(320, 320))
        assert driver["context_depth"] == 0
        assert codec.encode(photo()) == before


def test_the_best_backend_is_used_and_named_and_the_device_is_picked(driver, cli):
    Image.fromarray(photo()).save("a.png")
    done = cli("tdnet-run", DEFAULT_MODEL, "a.png", "--device", 1, "--json")
    assert json.loads(done.out)["backend"] == "tensorrt"
    assert driver["last_device"] == 1
    assert not (DEFAULT_MODEL / "tensorrt").exists()  # engines stay out of the package


@pytest.mark.parametrize(
    ("setting", "value", "words"),
    [
        ("devices", 0, "no usable GPU.*spawn"),
        ("devices", 1, "no GPU 1"),
        ("version", 12040, "CUDA 12"),
        ("architecture", 61, "sm_61"),
    ],
)
def test_an_unfit_machine_is_named_and_never_replaced_by_the_cpu(driver, setting, value, words):
    driver[setting] = value
    for backend in ("tensorrt", "cuda", None):
        with pytest.raises(tdnet.TDNetError, match=words):
            tdnet.Codec(backend=backend, device=1)


def test_the_real_cuda_provider_is_refused_when_it_would_run_on_the_cpu(driver):
    import onnxruntime

    from tests.standin.graph_runners import CpuSession

    with (
        mock.patch.object(onnxruntime, "InferenceSession", CpuSession),
        driver.counting("live", "calls_without_context") as changes,
    ):
        with pytest.raises(tdnet.TDNetError, match="CUDAExecutionProvider"):
            tdnet.Codec(backend="cuda")
        gc.collect()
    assert changes == {"live": 0, "calls_without_context": 0}


def test_a_backend_that_is_installed_but_broken_is_passed_over_aloud(driver):
    import tensorrt_rtx

    with (
        mock.patch.object(tensorrt_rtx, "Runtime", side_effect=TypeError),
        pytest.warns(tdnet.TDNetWarning, match="tensorrt backend is installed but"),
        tdnet.Codec() as codec,
    ):
        assert codec.backend == "cuda"


def test_a_provider_that_loads_but_cannot_run_is_passed_over_with_stdout_clean(driver, capsys):
    from tests.standin.graph_runners import CudaSession

    with (
        mock.patch.dict(sys.modules, tensorrt=None, tensorrt_rtx=None),
        mock.patch.object(CudaSession, "run_with_iobinding", side_effect=RuntimeError("no cuDNN")),
        pytest.warns(tdnet.TDNetWarning, match="cuda backend.*no cuDNN"),
        tdnet.Codec() as codec,
    ):
        assert (codec.backend, capsys.readouterr().out) == ("cpu", "")


def test_a_failed_build_gives_tensorrts_own_reason():
    from tdnet.backends.gpu import tensorrt_engines

    library = pytest.importorskip("tensorrt_rtx")
    wrong_depth = mock.patch.object(
        tensorrt_engines, "profile_shapes", return_value=[(1, 32, 32, 5)] * 3
    )
    with (
        wrong_depth,
        pytest.raises(tdnet.TDNetError, match=r"cannot build the encoder.*(?i:dimension)"),
    ):
        tensorrt_engines.build_engine(library, Model(DEFAULT_MODEL), "encoder", None)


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
    from tdnet.backends.gpu.tensorrt_engines import engine_name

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


def test_the_latency_harness_runs_on_a_gpu(gpu, cli, tmp_path):
    (tmp_path / "set").mkdir()
    Image.fromarray(photo(32, 32)).save("set/a.png")
    options = ("--backend", "tensorrt", "--part", "stages", "--peer", "jpeg", "--repeats", 1)
    assert cli("tdnet-bench", "latency", "set", *options).code == 0
    result = json.loads((tmp_path / "out/latency.json").read_text())
    assert result["environment"]["gpu"]
    assert {"upload", "tucker", "decoder", "download"} <= result["stages"][
        "TDNet group decode"
    ].keys()
