import json
import sys
from unittest import mock

import pytest
from PIL import Image

import tdnet
from tdnet_kernels.cuda import compiler
from tests.support import DEFAULT_MODEL, levels_apart, photo

pytestmark = pytest.mark.filterwarnings("ignore:building the TensorRT")


def test_doctor_checks_each_gpu_backend_against_the_cpu(driver, cli):
    done = cli("tdnet", "doctor")
    assert done.code == 0
    assert "ok  backend tensorrt: agrees with the CPU" in done.out
    assert "ok  backend cuda: agrees with the CPU" in done.out
    assert "default backend: tensorrt" in done.out


@pytest.fixture
def no_graph_library(driver):
    with (
        mock.patch.dict(sys.modules, tensorrt=None, tensorrt_rtx=None),
        mock.patch("onnxruntime.get_available_providers", return_value=["CPUExecutionProvider"]),
    ):
        yield


def test_doctor_says_when_a_gpu_can_only_decode(no_graph_library, cli):
    done = cli("tdnet", "doctor")
    assert "but only decodes: this ONNX Runtime has no CUDA provider" in done.out
    assert "default backend: cuda to decode, and cpu to encode" in done.out


def test_reports_name_the_cpu_where_it_has_to_encode(no_graph_library, cli):
    Image.fromarray(photo()).save("a.png")
    result = json.loads(cli("tdnet-run", DEFAULT_MODEL, "a.png", "--json").out)
    assert (result["backend"], result["networks"]) == ("cuda", "cpu to encode, cuda to decode")
    done = cli("tdnet-run", DEFAULT_MODEL, "a.png", "--backend", "cuda", "--force")
    assert done.refused("no CUDA provider")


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
        ("version", 11080, "CUDA 11"),
        ("version", 12040, "supports CUDA 12 .* is for CUDA 13.*gpu-cu12"),
        ("architecture", 61, "sm_61"),
    ],
)
def test_an_unfit_machine_is_named_and_never_replaced_by_the_cpu(driver, setting, value, words):
    driver[setting] = value
    for backend in ("tensorrt", "cuda", None):
        with pytest.raises(tdnet.TDNetError, match=words):
            tdnet.Codec(backend=backend, device=1)


def test_a_driver_for_cuda_12_serves_packages_for_cuda_12(driver, codec):
    driver["version"] = 12020
    with (
        mock.patch("onnxruntime.cuda_version", "12.8"),
        mock.patch("tdnet.learned.cuda.cubins.compiler", wraps=compiler) as nvrtc,
    ):
        nvrtc.nvrtc_version.return_value = (12, 9)
        with tdnet.Codec(backend="cuda") as on_gpu:
            data = on_gpu.encode(photo())
            assert levels_apart(on_gpu.decode(data), codec.decode(data)) <= 1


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
        codec.encode(photo())
    assert (codec.backend, capsys.readouterr().out) == ("cpu", "")
