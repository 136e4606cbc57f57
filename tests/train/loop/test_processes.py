from functools import partial
from unittest import mock

import pytest
import torch

from tdnet.errors import TDNetWarning
from tdnet_train.loop.processes import join_processes, mixed_precision


def test_training_on_a_gpu_turns_tf32_off(request):
    switches = torch.backends.cudnn, torch.backends.cuda.matmul
    for switch in switches:
        request.addfinalizer(partial(setattr, switch, "allow_tf32", switch.allow_tf32))
        switch.allow_tf32 = True
    with (
        mock.patch.multiple(torch.cuda, device_count=lambda: 1, set_device=lambda _: None),
        mock.patch.object(torch.backends.cuda, "preferred_linalg_library"),
        join_processes("cuda:0") as processes,
    ):
        assert processes.device == torch.device("cuda", 0)
        assert [switch.allow_tf32 for switch in switches] == [False, False]
        # What the kernels of this version of torch go by.
        assert "tf32" not in (switches[0].conv.fp32_precision, switches[1].fp32_precision)


def test_a_cpu_mixes_precisions_only_if_asked_and_able(monkeypatch):
    cpu = torch.device("cpu")
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": True})
    assert [mixed_precision(cpu, asked) for asked in (None, False)] == [None, None]
    assert mixed_precision(cpu, True) == torch.bfloat16
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": False})
    with pytest.warns(TDNetWarning, match="--amp is not used"):
        assert mixed_precision(cpu, True) is None
