import gc
from unittest import mock

import pytest

import tdnet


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
