"""The driver, and not the code that is timed, says what the GPUs do during a measurement."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from statistics import fmean

import pynvml

from tdnet.default_codec import CodecSettings
from tdnet.errors import notify
from tdnet.learned.cuda.device import Device
from tdnet.learned.devices import named_devices

_SECONDS_BETWEEN_READINGS = 0.05


class Cards:
    """They are those of a Codec with these settings. Other programs' work on them counts too."""

    def __init__(self, settings: CodecSettings) -> None:
        numbers = () if settings.backend == "cpu" else named_devices(settings.device) or (0,)
        self.devices = [Device(number) for number in numbers]
        self._idle_bytes = self._bytes_in_use()

    def memory(self) -> dict[str, float]:
        """It is what has been taken since this was made."""
        taken = self._bytes_in_use() - self._idle_bytes
        return {"device MB": taken / 1e6} if self.devices else {}

    @contextmanager
    def watched(self) -> Iterator[dict[str, float]]:
        """It ends with "device busy": the share of the time in which a kernel ran, by NVML.

        Gaps between launches, the host's work and copies do not count.
        """
        found: dict[str, float] = {}
        done = threading.Event()
        with ThreadPoolExecutor(1) as watcher:
            watching = watcher.submit(self._readings, done)
            try:
                yield found
            finally:
                done.set()
        if readings := watching.result():
            # Each covers up to a second before it, so the early ones would count the time before.
            found["device busy"] = fmean(readings[len(readings) // 2 :])

    def _readings(self, done: threading.Event) -> list[float]:
        if not self.devices:
            return []
        readings: list[float] = []
        try:
            pynvml.nvmlInit()
            buses = (card.driver.Device(card.index).pci_bus_id() for card in self.devices)
            handles = [pynvml.nvmlDeviceGetHandleByPciBusId(bus) for bus in buses]
            while not (done.wait(_SECONDS_BETWEEN_READINGS) and readings):
                rates = map(pynvml.nvmlDeviceGetUtilizationRates, handles)
                readings.append(fmean(rate.gpu for rate in rates) / 100)
        except pynvml.NVMLError as error:
            notify(f'"device busy" is left out, since NVML does not give it: {error}')
            return []
        return readings

    def _bytes_in_use(self) -> int:
        return sum(card.memory_in_use() for card in self.devices)
