import gc
from unittest import mock

import onnx
import pytest

import tdnet
from tdnet.learned.cuda.cuda_provider import provider_settings
from tests.support import COMPACT_MODEL, ROOT, SHIPPED_MODELS, photo, skip_outside_ci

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
            tdnet.Codec(COMPACT_MODEL, backend="cuda")
        gc.collect()
    assert changes == {"live": 0, "calls_without_context": 0}


def test_the_real_cuda_provider_needs_no_copy_to_the_cpu(half_engine, tmp_path):
    from tests.standin import build, placement

    skip_outside_ci(build.what_is_missing())
    onnx.save(onnx.parser.parse_model(_NEEDS_THE_CPU), tmp_path / "planted.onnx")
    folders = [*SHIPPED_MODELS.iterdir(), half_engine, ROOT / "tests/frozen/v1/paper"]
    graphs = [graph for folder in folders for graph in sorted(folder.glob("??coder.onnx"))]
    placed = placement.placed([*graphs, tmp_path / "planted.onnx"], tmp_path)
    *ours, planted = (
        [node.op_type for node in onnx.load(path).graph.node if node.op_type.startswith("Memcpy")]
        for path in placed
    )
    assert dict(zip(graphs, ours, strict=True)) == {graph: [] for graph in graphs}
    assert sorted(planted) == ["MemcpyFromHost", "MemcpyToHost"]


def test_fp16_gets_tensor_cores_only_where_tf32_is_barred_another_way(monkeypatch):
    monkeypatch.delenv("NVIDIA_TF32_OVERRIDE", raising=False)
    assert provider_settings(0, "fp16")["use_tf32"] == "0"
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "0")
    assert [provider_settings(0, each)["use_tf32"] for each in ("fp16", "fp32")] == ["1", "0"]


def test_sizes_that_alternate_each_get_a_session(driver, compact_codec):
    from tests.standin.graph_runners import CudaSession

    files = [compact_codec.encode(photo(*size)) for size in ((32, 64), (64, 32))]
    with tdnet.Codec(COMPACT_MODEL, backend="cuda", threads=1) as on_gpu:
        first = [on_gpu.decode(data) for data in files * 2]
        run = CudaSession.run_with_iobinding
        with mock.patch.object(CudaSession, run.__name__, autospec=True, side_effect=run) as runs:
            assert [on_gpu.decode(data) for data in files * 2] == first
    sessions = [call.args[0] for call in runs.call_args_list]
    assert sessions[0] is sessions[2] is not sessions[1] is sessions[3]
