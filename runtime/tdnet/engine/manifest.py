"""An engine folder's manifest.json: what the runtime must know of a model besides its weights."""

import math
from dataclasses import asdict, dataclass
from typing import Annotated, Any

import msgspec

from tdnet.bitstream.container import STEP_CODE_RANGE, ranks_fit
from tdnet.engine.steps import step_code
from tdnet_kernels._native import TILE
from tdnet_kernels.tiles import LAYER_REVISION, block_side

MANIFEST = "manifest.json"
MANIFEST_VERSION = 2

_Count = Annotated[int, msgspec.Meta(ge=0)]
_Positive = Annotated[int, msgspec.Meta(gt=0)]


@dataclass(frozen=True)
class Group:
    """One of a model's rank groups: the paper's (R1, R2, R3, M), and a step."""

    ranks: tuple[int, int, int]
    chunks: int
    step: float
    boundaries: tuple[float, ...] = ()  # Lloyd's, in steps; the paper's layer only

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Group":
        try:
            return msgspec.convert(fields, cls)
        except msgspec.ValidationError as error:
            raise ValueError(str(error)) from error


@dataclass(frozen=True)
class Manifest:
    model_id: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{8}\Z")]
    arch: str
    layer: Annotated[str, msgspec.Meta(pattern=r"^(aligned|paper)\Z")]
    precision: Annotated[str, msgspec.Meta(pattern=r"^(fp32|fp16)\Z")]
    channels: _Positive
    base_channels: _Count
    mean_planes: _Count
    encoder_halo: _Count  # positions beyond a piece that can reach into it
    decoder_halo: _Count
    piece_tiles: _Positive  # tiles a side in the largest piece that the graphs are given
    decoder_macs: _Count  # multiply-accumulates a pixel
    groups: tuple[Group, ...]
    # (quality, step), geometric in between
    quality_steps: Annotated[tuple[tuple[float, float], ...], msgspec.Meta(min_length=2)]
    sha256: dict[str, str]  # of each other file in the folder
    layer_revision: Annotated[int, msgspec.Meta(ge=1, le=LAYER_REVISION)] = 1  # version 1 has none

    @property
    def block(self) -> int:
        return block_side(self.mean_planes)

    @property
    def largest_window(self) -> int:
        """Positions a side of a whole piece with its halo."""
        halo = -(-max(self.encoder_halo, self.decoder_halo) // self.block) * self.block
        return self.piece_tiles * TILE + 2 * halo

    def to_json(self) -> str:
        import json

        return json.dumps({"version": MANIFEST_VERSION, **asdict(self)}, indent=1) + "\n"


class NewerManifestError(ValueError):
    def __init__(self, version: int) -> None:
        super().__init__(f"version {version}")
        self.version = version


class _Versioned(msgspec.Struct):
    version: int


def parse_manifest(text: bytes) -> Manifest:
    """A ValueError names the field that is wrong."""
    try:
        version = msgspec.json.decode(text, type=_Versioned).version
        if version > MANIFEST_VERSION:  # first, since its other fields may be anything
            raise NewerManifestError(version)
        manifest = msgspec.json.decode(text, type=Manifest)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from error
    for index, (_, step) in enumerate(manifest.quality_steps):
        _check_step(step, f"$.quality_steps[{index}]")
    for index, group in enumerate(manifest.groups):
        field = f"$.groups[{index}]"
        _check_step(group.step, f"{field}.step")
        if not ranks_fit(group.ranks, group.chunks):
            raise ValueError(f"The ranks or chunks do not fit a tile - at `{field}`")
        if manifest.layer == "paper" and len(group.boundaries) != group.chunks - 1:
            raise ValueError(f"Expected {group.chunks - 1} values - at `{field}.boundaries`")
    return manifest


def _check_step(step: float, field: str) -> None:
    finest, coarsest = STEP_CODE_RANGE
    if not (0 < step < math.inf and finest <= step_code(step) <= coarsest):
        raise ValueError(f"No file can state a step of {step} - at `{field}`")
