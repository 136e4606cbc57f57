"""This doubles PyTorch's CUDA side. The stand-in's memory is the host's, so the CPU computes.

It does so at once, after all that is queued on the stream, and refuses our buffers off a stream.
"""

import ctypes
import threading
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch

from tdnet_export import torch_runner

_as_tensor = torch.as_tensor


@contextmanager
def installed(driver):
    current = threading.local()

    @contextmanager
    def on_stream(handle):
        assert not driver.library.cuStreamSynchronize(ctypes.c_void_p(handle))
        current.stream = handle
        try:
            yield
        finally:
            current.stream = None

    def as_tensor(data, *arguments, **options):
        if interface := getattr(data, "__cuda_array_interface__", None):
            assert getattr(current, "stream", None), "torch would work on its default stream"
            data = np.asarray(SimpleNamespace(__array_interface__=interface))
            assert driver.library.standin_holds(data.ctypes.data, data.nbytes)
        return _as_tensor(data, *arguments, **options)

    with ExitStack() as patches:
        for owner, name, double in (
            (torch_runner, "place_of", lambda device: torch.device("cpu")),
            (torch, "as_tensor", as_tensor),
            (torch.cuda, "ExternalStream", lambda handle, device: handle),
            (torch.cuda, "stream", on_stream),
            (torch.cuda, "synchronize", lambda device=None: None),
        ):
            patches.enter_context(mock.patch.object(owner, name, double))
        yield
