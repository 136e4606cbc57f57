"""Checkpoints: tensors and plain values only, so that they load with weights_only=True."""

import io
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from tdnet.engine.manifest import Group
from tdnet.errors import TDNetError, reason
from tdnet.support.files import read_bytes, write_atomically
from tdnet_train.settings import ModelSettings
from tdnet_train.trainable import TrainableCodec

FORMAT = "tdnet-checkpoint"
VERSION = 1


def save_checkpoint(path: Path, codec: TrainableCodec, **extra: Any) -> None:
    weights = {name: tensor.cpu() for name, tensor in codec.state_dict().items()}
    content = {"format": FORMAT, "version": VERSION, "model": asdict(codec.settings)}
    buffer = io.BytesIO()
    torch.save({**content, "weights": weights, **extra}, buffer)
    write_atomically(path, buffer.getvalue())


def load_checkpoint(path: Path) -> tuple[TrainableCodec, dict[str, Any]]:
    """The model on the CPU, and everything that the file holds."""
    data = read_bytes(path)
    cure = "give a best.pt from tdnet-train"
    try:
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception:  # zip, pickle and torch errors, whose advice is to load it unsafely
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise TDNetError(f"{path} is not a TDNet checkpoint, or is damaged; {cure}.")
    try:
        if content["version"] > VERSION:
            raise TDNetError(
                f"{path} is a checkpoint of version {content['version']} and this TDNet reads up "
                f"to {VERSION}; upgrade tdnet."
            )
        groups = tuple(map(Group.from_fields, content["model"]["groups"]))
        codec = TrainableCodec(ModelSettings(**content["model"] | {"groups": groups}))
        codec.load_state_dict(content["weights"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise TDNetError(f"{path} is damaged ({reason(error)}); {cure}.") from error
    if not all(weight.isfinite().all() for weight in codec.parameters()):
        raise TDNetError(f"{path} has weights that are not numbers; {cure}.")
    return codec, content
