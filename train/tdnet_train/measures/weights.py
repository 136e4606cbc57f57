"""Other people's networks, whose weights are fetched once or read from a file. None is shipped."""

import io
import tempfile
from pathlib import Path
from typing import NamedTuple, TypeVar

import safetensors.torch
import torch
from torch import Tensor, nn

from tdnet.errors import TDNetError, notify, reason
from tdnet.learned.cuda.cache import user_cache
from tdnet.support.files import read_bytes, write_atomically

Layers = TypeVar("Layers", bound=nn.Module)


class Published(NamedTuple):
    name: str
    repository: str  # on Hugging Face
    revision: str
    megabytes: int
    option: str  # by which a user names a file instead

    @property
    def kept(self) -> Path:
        """Where the layers that are used stay, once they have been fetched."""
        return user_cache() / "weights" / f"{self.name.lower()}.safetensors"


def with_weights(layers: Layers, published: Published, file: Path | None) -> Layers:
    """`layers`, frozen, with the weights of the same names. A file may hold others besides."""
    if file is None and not published.kept.exists():
        _fetch(published, list(layers.state_dict()))
    file = file or published.kept
    weights = _read(file)
    try:
        layers.load_state_dict({name: weights[name] for name in layers.state_dict()})
    except (KeyError, TypeError, RuntimeError):
        raise TDNetError(
            f"{file} does not hold {published.name}'s weights; give {published.option} the "
            f"model.safetensors of {published.repository} on Hugging Face."
        ) from None
    return layers.eval().requires_grad_(False)


def _read(file: Path) -> dict[str, Tensor]:
    data = read_bytes(file)
    try:
        if file.suffix == ".safetensors":
            return safetensors.torch.load(data)
        return dict(torch.load(io.BytesIO(data), map_location="cpu", weights_only=True))
    except Exception:  # each format has errors of its own
        return {}


def _fetch(published: Published, names: list[str]) -> None:
    from huggingface_hub import hf_hub_download

    notify(
        f"fetching {published.name}'s weights once, {published.megabytes} MB from "
        f"{published.repository} on Hugging Face; the part that is used stays in {published.kept}."
    )
    with tempfile.TemporaryDirectory() as folder:
        try:
            whole = hf_hub_download(
                published.repository,
                "model.safetensors",
                revision=published.revision,
                cache_dir=folder,
            )
        except Exception as error:  # of the hub, of its HTTP client or of the disk
            raise TDNetError(
                f"cannot fetch {published.name}'s weights: {reason(error)}; "
                f"name a file that holds them with {published.option}."
            ) from error
        weights = _read(Path(whole))
    used = {name: weights[name] for name in names}
    write_atomically(published.kept, safetensors.torch.save(used))
