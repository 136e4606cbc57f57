"""A model is data: an engine folder with two graphs, integer tables and a manifest."""

import hashlib
import io
import json
import math
import os
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tdnet.bitstream.container import STEP_CODE_RANGE, STEP_CODES_PER_OCTAVE, GroupHeader, ranks_fit
from tdnet.errors import TDNetError, reason
from tdnet_kernels._native import TILE
from tdnet_kernels.entropy.coder import TileCoder
from tdnet_kernels.tiles import Truncation, block_side

MANIFEST = "manifest.json"
MANIFEST_VERSION = 1
TABLES = "tables.npz"
# Each graph's input and output. All of them also take "step".
GRAPH_PORTS = {
    "encoder": ("image", "latent"),
    "decoder": ("latent", "image"),
    "preview": ("means", "image"),
}
SHIPPED_MODELS = Path(__file__).parent / "shipped"
DEFAULT_MODEL = SHIPPED_MODELS / "compact"


@dataclass(frozen=True)
class Group:
    """One of a model's rate points: the paper's (R1, R2, R3, M), and a step."""

    ranks: tuple[int, int, int]
    chunks: int
    step: float
    boundaries: tuple[float, ...] = ()  # Lloyd's, in steps; the paper's layer only

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Group":
        rows, columns, depth = map(int, fields["ranks"])
        boundaries = tuple(map(float, fields["boundaries"]))
        return cls((rows, columns, depth), int(fields["chunks"]), float(fields["step"]), boundaries)


@dataclass(frozen=True)
class Manifest:
    model_id: str
    arch: str
    layer: str
    precision: str
    channels: int
    base_channels: int
    mean_planes: int
    encoder_halo: int  # positions beyond a piece that can reach into it
    decoder_halo: int
    piece_tiles: int  # tiles a side in the largest piece that the graphs are given
    decoder_macs: int  # multiply-accumulates a pixel
    groups: tuple[Group, ...]
    quality_steps: tuple[tuple[float, float], ...]  # (quality, step), geometric in between
    sha256: dict[str, str]  # of each other file in the folder

    @property
    def block(self) -> int:
        return block_side(self.mean_planes)

    @property
    def largest_window(self) -> int:
        """Positions a side of a whole piece with its halo."""
        halo = -(-max(self.encoder_halo, self.decoder_halo) // self.block) * self.block
        return self.piece_tiles * TILE + 2 * halo

    def to_json(self) -> str:
        return json.dumps({"version": MANIFEST_VERSION, **asdict(self)}, indent=1) + "\n"

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Manifest":
        names = ("model_id", "arch", "layer", "precision")
        counts = ("channels", "base_channels", "mean_planes", "piece_tiles", "decoder_macs")
        halos = ("encoder_halo", "decoder_halo")
        plain: dict[str, Any] = {name: str(fields[name]) for name in names}
        plain |= {name: int(fields[name]) for name in counts + halos}
        manifest = cls(
            **plain,
            groups=tuple(map(Group.from_fields, fields["groups"])),
            quality_steps=tuple((float(q), float(step)) for q, step in fields["quality_steps"]),
            sha256=dict(fields["sha256"]),
        )
        if not manifest._in_range():
            raise ValueError("a value is out of range")
        return manifest

    def _in_range(self) -> bool:
        steps = [step for _, step in self.quality_steps] + [group.step for group in self.groups]
        return (
            len(bytes.fromhex(self.model_id)) == 4
            and self.layer in ("aligned", "paper")
            and min(self.encoder_halo, self.decoder_halo) >= 0
            and self.piece_tiles > 0
            and len(self.quality_steps) > 1
            and all(STEP_CODE_RANGE[0] <= step_code(step) <= STEP_CODE_RANGE[1] for step in steps)
            and all(ranks_fit(group.ranks, group.chunks) for group in self.groups)
            and all(
                len(group.boundaries) == group.chunks - 1
                for group in self.groups
                if self.layer == "paper"
            )
        )


def step_code(step: float) -> int:
    """The nearest step that a file can state."""
    return round(math.log2(step) * STEP_CODES_PER_OCTAVE)


def context_rate(code: int) -> int:
    """What the context model is told of the step: 64 x its log2."""
    return code >> 4


class Model:
    """An engine folder, checked as its parts are first needed."""

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.is_default = folder is None
        self.folder = DEFAULT_MODEL if folder is None else Path(folder)
        try:
            fields = json.loads(self._read(MANIFEST))
            if fields["version"] > MANIFEST_VERSION:
                raise TDNetError(
                    f"{self.folder} is an engine folder of version {fields['version']} and this "
                    f"TDNet reads up to {MANIFEST_VERSION}; upgrade tdnet."
                )
            self.manifest = Manifest.from_fields(fields)
        except (ValueError, KeyError, TypeError, OverflowError) as error:
            raise self.broken(f"{MANIFEST} is not valid: {reason(error)}") from error

    def graph(self, name: str) -> bytes:
        """The ONNX file of "encoder", "decoder" or "preview"."""
        return self._verified(f"{name}.onnx")

    @cached_property
    def coder(self) -> TileCoder:
        manifest = self.manifest
        try:
            with np.load(io.BytesIO(self._verified(TABLES)), allow_pickle=False) as archive:
                tables = dict(archive)
            layout = [manifest.channels, manifest.base_channels, manifest.mean_planes]
            if tables["layout"].tolist() != layout:
                raise ValueError(f"its channels are not those of {MANIFEST}")
            return TileCoder(tables)
        except (ValueError, KeyError) as error:
            raise self.broken(f"{TABLES} is not valid: {reason(error)}") from error

    def group(self, number: int) -> Group:
        groups = self.manifest.groups
        if not isinstance(number, int | np.integer) or not 1 <= number <= len(groups):
            raise TDNetError(
                f"there is no group {number}: this model has groups 1 to {len(groups)}; "
                "pick one of those."
            )
        return groups[number - 1]

    def truncation(
        self, group: GroupHeader | None, boundaries: tuple[float, ...] = ()
    ) -> Truncation | None:
        if group is None:
            return None
        aligned = self.manifest.layer == "aligned"
        base = self.manifest.base_channels
        return Truncation(group.ranks, group.chunks, base, aligned, boundaries)

    def quality_code(self, quality: float) -> int:
        qualities, steps = zip(*self.manifest.quality_steps, strict=True)
        return step_code(float(np.exp(np.interp(quality, qualities, np.log(steps)))))

    def broken(self, fault: str) -> TDNetError:
        return TDNetError(
            f"{self.folder} is not a usable engine folder ({fault}); make one with tdnet-export."
        )

    def _read(self, name: str) -> bytes:
        try:
            return (self.folder / name).read_bytes()
        except OSError as error:
            raise self.broken(f"{name}: {reason(error)}") from error

    def _verified(self, name: str) -> bytes:
        data = self._read(name)
        if hashlib.sha256(data).hexdigest() != self.manifest.sha256.get(name):
            raise self.broken(f"{name} is damaged or from another export")
        return data


def shipped_model(model_id: str) -> Model | None:
    """The packaged model with this id. Every model ever shipped stays, so that its files open."""
    models = (Model(manifest.parent) for manifest in sorted(SHIPPED_MODELS.glob(f"*/{MANIFEST}")))
    return next((model for model in models if model.manifest.model_id == model_id), None)
