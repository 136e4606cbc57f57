"""Checkpoints: tensors and plain values only, so that they load with weights_only=True."""

import io
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import torch

from tdnet.errors import TDNetError, reason
from tdnet.support.files import read_bytes, write_atomically
from tdnet_train.settings import ModelSettings
from tdnet_train.trainable import TrainableCodec

Record = TypeVar("Record")

FORMAT = "tdnet-checkpoint"
VERSION = 2
_CURE = "give a best.pt from tdnet-train"
_RENAMED_SINCE_VERSION_1 = ((r"^rate\.", "bits."), (r"\.rate$", ".step_bias"), ("_rate$", "_step"))


def save_checkpoint(path: Path, codec: TrainableCodec, half: bool = False, **extra: Any) -> None:
    weights = {name: tensor.cpu() for name, tensor in codec.state_dict().items()}
    if half:
        weights |= {name: weights[name].half() for name, _ in codec.named_parameters()}
    content = {"format": FORMAT, "version": VERSION, "model": asdict(codec.settings)}
    buffer = io.BytesIO()
    torch.save({**content, "weights": weights, **extra}, buffer)
    write_atomically(path, buffer.getvalue())


def load_checkpoint(path: Path) -> tuple[TrainableCodec, dict[str, Any]]:
    """The model on the CPU, and everything that the file holds."""
    return parse_checkpoint(read_bytes(path), path)


def parse_checkpoint(data: bytes, path: Path) -> tuple[TrainableCodec, dict[str, Any]]:
    try:
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception:  # zip, pickle and torch errors, whose advice is to load it unsafely
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise TDNetError(f"{path} is not a TDNet checkpoint, or is damaged; {_CURE}.")
    version = checked(content, "version", int, path)
    if version > VERSION:
        raise TDNetError(
            f"{path} is a checkpoint of version {version} and this TDNet reads up "
            f"to {VERSION}; upgrade tdnet."
        )
    codec = TrainableCodec(checked(content, "model", ModelSettings, path))
    weights = checked(content, "weights", dict[str, Any], path)
    if version == 1:
        codec.settings = replace(codec.settings, layer_revision=1)
        weights = {_current_name(name): weight for name, weight in weights.items()}
    try:
        codec.load_state_dict(weights)
    except RuntimeError as error:
        raise TDNetError(f"{path} is damaged ({reason(error)}); {_CURE}.") from error
    if not all(weight.isfinite().all() for weight in codec.parameters()):
        raise TDNetError(f"{path} has weights that are not numbers; {_CURE}.")
    return codec, content


def checked(content: dict[str, Any], name: str, kind: type[Record], path: Path) -> Record:
    """One entry of a checkpoint as its type, or a refusal that names the field at fault."""
    try:
        return msgspec.convert(content.get(name), kind)
    except msgspec.ValidationError as error:
        raise TDNetError(f"{path} is damaged ({name}: {reason(error)}); {_CURE}.") from error


def _current_name(name: str) -> str:
    for old, new in _RENAMED_SINCE_VERSION_1:
        name = re.sub(old, new, name)
    return name
