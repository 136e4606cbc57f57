"""`tdnet doctor` says what is installed, what works, and the cure for the rest."""

from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path

import numpy as np

import tdnet
from tdnet.codec import Codec
from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels
from tdnet.learned.choice import BACKENDS
from tdnet.learned.cuda.device import Device, cuda_driver, driver_version, gpu_module
from tdnet.learned.cuda.tensorrt.engines import library_for
from tdnet.learned.interface import UnavailableError
from tdnet.learned.onnx_runtime import REINSTALL, onnx_runtime
from tdnet.metrics.psnr import psnr
from tdnet.model.catalogue import Catalogue
from tdnet.model.folder import Model
from tdnet.support.attempts import Attempt, result_of
from tdnet.support.terminal import print_result
from tdnet_kernels._native import instruction_sets

PIXEL_BOUNDS = {"fp32": 1, "fp16": 2}  # levels between two backends that decode one file
_PSNR_BOUND = 0.5  # dB between two backends that encode one picture
_ONLY_DECODES = "but only decodes"


def examine(engine: Path | None, device: int | None) -> bool:
    """It prints the report, and returns whether any backend works."""
    models = Catalogue(engine)
    model = models.default
    manifest = model.manifest
    print_result(f"TDNet {tdnet.__version__}, model {manifest.model_id} ({manifest.precision})")
    for each in models.all():
        _report("model", partial(_model, each))
    _report("entropy coder", lambda: instruction_sets()[0])
    _report("NVIDIA driver", _driver)
    _report("GPU", _gpus)
    _report("TensorRT", partial(_tensorrt, model, device))
    _report("ONNX Runtime", _providers)
    findings = {
        name: _report(f"backend {name}", partial(_try, name, engine, device)) for name in BACKENDS
    }
    decoding = [name for name, finding in findings.items() if finding]
    encoding = [name for name in decoding if _ONLY_DECODES not in findings[name]]
    decoder, encoder = ([*names, "none"][0] for names in (decoding, encoding))
    but = "" if encoder == decoder else f" to decode, and {encoder} to encode"
    print_result(f"default backend: {decoder}{but}")
    return bool(decoding)


def _report(subject: str, check: Callable[[], str]) -> str:
    """It returns the finding if the check passes."""
    try:
        finding, works = check(), True
    except TDNetError as error:
        finding, works = str(error), False
    print_result(f"{'ok  ' if works else 'no  '}{subject}: {finding}")
    return finding if works else ""


def _model(found: Attempt[Model]) -> str:
    model = result_of(found)
    use = "" if model.can_encode else ", only for decoding"
    return f"{model.manifest.model_id} ({model.manifest.arch}{use}) in {model.folder}"


def _driver() -> str:
    major, minor = divmod(driver_version() // 10, 100)
    return f"CUDA {major}.{minor}, through pycuda {gpu_module('pycuda').VERSION_TEXT}"


def _gpus() -> str:
    devices = map(Device, range(max(cuda_driver().Device.count(), 1)))
    return ", ".join(f"{gpu.index}: {gpu.name} (sm_{gpu.architecture})" for gpu in devices)


def _tensorrt(model: Model, device: int | None) -> str:
    try:
        card = Device(device or 0)
    except TDNetError:  # which the line before has reported
        card = None
    return "{0.__name__} {0.__version__}".format(library_for(model, card))


def _providers() -> str:
    names = {(package.name or "").lower().replace("_", "-") for package in metadata.distributions()}
    if {"onnxruntime", "onnxruntime-gpu"} <= names:
        raise TDNetError(f"onnxruntime and onnxruntime-gpu overwrite each other; {REINSTALL}")
    runtime = onnx_runtime()
    return f"{runtime.__version__}, built with {', '.join(runtime.get_available_providers())}"


def _test_picture() -> Pixels:
    y, x = np.mgrid[:96, :352]  # two tiles wide
    waves = [np.sin(x * y / 900), np.cos(x / 9 + y / 5), np.sign(np.sin(x / 17) * np.cos(y / 11))]
    return np.asarray(128 + 90 * np.dstack(waves), np.uint8)


def _try(backend: str, engine: Path | None, device: int | None) -> str:
    picture, limit = _test_picture(), ""
    with Codec(engine, backend="cpu") as cpu:
        if backend == "cpu":
            decoded = np.asarray(cpu.decode(cpu.encode(picture)))
            return f"a test picture comes back at {psnr(picture, decoded):.1f} dB"
        with Codec(engine, backend=backend, device=device) as gpu:
            bound = PIXEL_BOUNDS[gpu.models.default.manifest.precision]
            for group in (None, 1):
                data = cpu.encode(picture, group=group)
                expected = np.asarray(cpu.decode(data))
                levels = np.abs(np.asarray(gpu.decode(data), np.int16) - expected).max()
                try:
                    own = np.asarray(cpu.decode(gpu.encode(picture, group=group)))
                except UnavailableError as missing:  # a light model decodes with no such library
                    own, limit = expected, f", {_ONLY_DECODES}: {missing}"
                decibels = abs(psnr(picture, own) - psnr(picture, expected))
                if levels > bound or decibels > _PSNR_BOUND:
                    raise TDNetError(
                        f"it differs from the CPU by {levels} levels in decoding and "
                        f"{decibels:.2f} dB in encoding; use another --backend."
                    )
    return f"agrees with the CPU to {bound} level{limit}"
