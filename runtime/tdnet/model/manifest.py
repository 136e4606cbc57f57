"""An engine folder's manifest.json: what the runtime must know of a model besides its weights."""

import math
import re
from dataclasses import asdict, dataclass
from typing import TypedDict

from tdnet.bitstream.header import STEP_CODE_RANGE, ranks_fit
from tdnet.model.steps import step_code
from tdnet_kernels._native import TILE
from tdnet_kernels.tiles import LAYER_REVISION, block_side

MANIFEST = "manifest.json"
MANIFEST_VERSION = 2

_PATTERNS = {"model_id": "[0-9a-f]{8}", "layer": "aligned|paper", "precision": "fp32|fp16"}
_LEAST = {
    "channels": 1,
    "base_channels": 0,
    "mean_planes": 0,
    "encoder_halo": 0,
    "decoder_halo": 0,
    "piece_tiles": 1,
    "decoder_macs": 0,
    "layer_revision": 1,
}


@dataclass(frozen=True)
class Group:
    """One of a model's rank groups: the paper's (R1, R2, R3, M), and a step."""

    ranks: tuple[int, int, int]
    chunks: int
    step: float
    boundaries: tuple[float, ...] = ()  # Lloyd's, in steps; the paper's layer only


@dataclass(frozen=True)
class Manifest:
    """The fields of manifest.json, but for its version."""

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
    # (quality, step), geometric in between
    quality_steps: tuple[tuple[float, float], ...]
    sha256: dict[str, str]  # of each other file in the folder
    layer_revision: int = 1  # version 1 has none

    @property
    def block(self) -> int:
        return block_side(self.mean_planes)

    @property
    def largest_window(self) -> int:
        """Positions a side of a whole piece with its halo."""
        halo = -(-max(self.encoder_halo, self.decoder_halo) // self.block) * self.block
        return self.piece_tiles * TILE + 2 * halo

    def to_json(self) -> str:
        import json  # decoding does without it

        return json.dumps({"version": MANIFEST_VERSION, **asdict(self)}, indent=1) + "\n"


class NewerManifestError(ValueError):
    def __init__(self, version: int) -> None:
        super().__init__(f"version {version}")
        self.version = version


class _Versioned(TypedDict):
    version: int


def parse_manifest(text: bytes) -> Manifest:
    """A ValueError names the field that is wrong."""
    import msgspec  # slow to load, and the shipped models do without it

    try:
        version = msgspec.json.decode(text, type=_Versioned)["version"]
        if version > MANIFEST_VERSION:  # first, since its other fields may be anything
            raise NewerManifestError(version)
        manifest = msgspec.json.decode(text, type=Manifest)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from error
    _check_ranges(manifest)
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


def _check_ranges(manifest: Manifest) -> None:
    for field, pattern in _PATTERNS.items():
        if not re.fullmatch(pattern, getattr(manifest, field)):
            raise ValueError(f"Expected a match of {pattern} - at `$.{field}`")
    for field, least in _LEAST.items():
        if getattr(manifest, field) < least:
            raise ValueError(f"Expected at least {least} - at `$.{field}`")
    if manifest.layer_revision > LAYER_REVISION:
        raise ValueError(f"Expected at most {LAYER_REVISION} - at `$.layer_revision`")
    if len(manifest.quality_steps) < 2:
        raise ValueError("Expected at least 2 pairs - at `$.quality_steps`")


def _check_step(step: float, field: str) -> None:
    finest, coarsest = STEP_CODE_RANGE
    if not (0 < step < math.inf and finest <= step_code(step) <= coarsest):
        raise ValueError(f"No file can state a step of {step} - at `{field}`")
