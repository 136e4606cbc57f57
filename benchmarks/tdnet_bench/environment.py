"""The machine, libraries and model that a result was measured with."""

import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from tdnet.codec import Codec
from tdnet.learned.choice import networks_of
from tdnet.learned.cuda.device import Device
from tdnet.support.threads import usable_cores
from tdnet_bench.peers import PEERS, pillow_codec_versions

_PACKAGES = ("tdnet", "numpy", *dict.fromkeys(peer.package for peer in PEERS), "onnxruntime")
_GPU_PACKAGES = ("onnxruntime-gpu", "pycuda", "tensorrt", "tensorrt-rtx", "torch", "torchvision")


def library_versions() -> dict[str, str | None]:
    versions: dict[str, str | None] = {"python": platform.python_version()}
    for package in (*_PACKAGES, *_GPU_PACKAGES):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions | pillow_codec_versions()


def environment(codec: Codec, tune: str | None) -> dict[str, Any]:
    model = codec.models.for_encoding(tune)
    coder = codec.machine.coder(model)
    devices = map(Device, coder.gpus)
    return {
        "cpu": _cpu_name(),
        "cores": usable_cores(),
        "gpu": ", ".join(device.name for device in devices) or None,
        "system": f"{platform.system()} {platform.machine()}",
        "backend": networks_of(coder),
        "model": model.manifest.model_id,
        "precision": model.manifest.precision,
        "versions": library_versions(),
    }


def _cpu_name() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
