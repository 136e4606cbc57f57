import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from unittest import mock

import onnx
import pytest

import tdnet
from tdnet.learned.cuda.cuda_provider import provider_settings
from tdnet.learned.cuda.device import Device
from tdnet.model.catalogue import SHIPPED_MODELS
from tests.support import ROOT, photo, skip_outside_ci

# The CUDA provider has no Celu.
_NEEDS_THE_CPU = """
<ir_version: 8, opset_import: ["": 18]>
planted (float[N] x) => (float[N] y) { a = Exp(x) b = Celu(a) y = Exp(b) }
"""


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


def test_the_real_cuda_provider_needs_no_copy_to_the_cpu(half_engine, tmp_path):
    from tests.standin import build, placement

    skip_outside_ci(build.what_is_missing())
    onnx.save(onnx.parser.parse_model(_NEEDS_THE_CPU), tmp_path / "planted.onnx")
    folders = [*SHIPPED_MODELS.iterdir(), half_engine, ROOT / "tests/frozen/v1/paper"]
    graphs = [folder / f"{name}.onnx" for folder in folders for name in ("encoder", "decoder")]
    placed = placement.placed([*graphs, tmp_path / "planted.onnx"], tmp_path)
    *ours, planted = (
        [node.op_type for node in onnx.load(path).graph.node if node.op_type.startswith("Memcpy")]
        for path in placed
    )
    assert dict(zip(graphs, ours, strict=True)) == {graph: [] for graph in graphs}
    assert sorted(planted) == ["MemcpyFromHost", "MemcpyToHost"]
    assert [path for path in placed if not path.with_suffix(".replays").exists()] == placed[-1:]


def test_fp16_gets_tensor_cores_only_where_tf32_is_barred_another_way(monkeypatch):
    monkeypatch.delenv("NVIDIA_TF32_OVERRIDE", raising=False)
    assert provider_settings(0, "fp16")["use_tf32"] == "0"
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "0")
    assert [provider_settings(0, each)["use_tf32"] for each in ("fp16", "fp32")] == ["1", "0"]


def test_sizes_that_alternate_are_not_planned_again(driver, codec):
    files = [codec.encode(photo(*size)) for size in ((32, 64), (64, 32))]
    with tdnet.Codec(backend="cuda", threads=1) as on_gpu:
        first = [on_gpu.decode(data) for data in files * 2]
        with driver.counting("plans") as counts:
            assert [on_gpu.decode(data) for data in files * 2] == first
    assert counts == {"plans": 0}


def test_replaying_changes_no_result(gpu, monkeypatch):
    # The wider one moves the buffers, after which the first graph's addresses are stale.
    pictures = [photo(32, width)[::flip] for width in (32, 96, 32) for flip in (1, -1) * 3]
    results = []
    for switch in "01":
        monkeypatch.setenv("TDNET_CUDA_GRAPHS", switch)
        with tdnet.Codec(backend="cuda", threads=1) as on_gpu:
            files = [on_gpu.encode(picture) for picture in pictures]
            results.append((files, [on_gpu.decode(data) for data in files]))
    assert results[0] == results[1]


@pytest.mark.parametrize(("switch", "captures", "replays"), [("", 0, 0), ("1", 1, 2)])
def test_a_run_that_recurs_is_replayed_for_any_thread_if_asked(
    driver, codec, monkeypatch, switch, captures, replays
):
    monkeypatch.setenv("TDNET_CUDA_GRAPHS", switch)
    data = codec.encode(photo())
    with tdnet.Codec(backend="cuda") as on_gpu, driver.counting("captures", "replays") as counts:
        for _ in range(5):
            on_gpu.decode(data)
        with ThreadPoolExecutor(1) as other_thread:
            other_thread.submit(on_gpu.decode, data).result()
    assert counts == {"captures": captures, "replays": replays}


@pytest.mark.parametrize("is_ours", [True, False], ids=["ours", "the program's"])
def test_a_capture_holds_our_threads_and_names_the_cure_for_others(
    driver, codec, monkeypatch, is_ours
):
    monkeypatch.setenv("TDNET_CUDA_GRAPHS", "1")
    data, device, done = codec.encode(photo()), Device(1), threading.Event()
    driver["capture_ms"] = 50 if is_ours else 5000  # it ends at the first call that breaks it

    def allocate():
        while not done.wait(0.001):
            with device.current() if is_ours else device.current_for_helper():
                device.driver.mem_alloc(1).free()

    refusal = pytest.raises(tdnet.TDNetError, match="unset TDNET_CUDA_GRAPHS")
    with tdnet.Codec(backend="cuda") as on_gpu, ThreadPoolExecutor(1) as other_thread:
        expected, _, _ = (on_gpu.decode(data) for _ in range(3))
        other_thread.submit(allocate)
        with driver.counting("captures") as counts, ExitStack() as ending:
            ending.callback(done.set)
            with nullcontext() if is_ours else refusal:
                on_gpu.decode(data)
        assert (counts["captures"], on_gpu.decode(data)) == (is_ours, expected)
