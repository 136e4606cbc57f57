"""This double for NVML has cards that are always as busy as it is told."""

from types import SimpleNamespace
from unittest import mock

import pynvml


def installed(percent):
    return mock.patch.multiple(
        pynvml,
        nvmlInit=lambda: None,
        nvmlDeviceGetHandleByPciBusId=lambda bus: int(bus.split(":")[1], 16),
        nvmlDeviceGetUtilizationRates=lambda card: SimpleNamespace(gpu=percent),
    )
