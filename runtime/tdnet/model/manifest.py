"""An engine folder's manifest.json holds all that the runtime must know besides the weights."""

import json
import math
import re
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple, TypedDict

from tdnet.bitstream.header import STEP_CODE_RANGE, ranks_fit
from tdnet.model.steps import step_code
from tdnet_kernels._native import TILE
from tdnet_kernels.tiles import LAYER_REVISION, block_side

MANIFEST = "manifest.json"
MANIFEST_VERSION = 2

# The format's specification has these keys. In the code, a layer and a piece are a picture's.
_STORED_AS = {
    "tucker": "layer",
    "tucker_revision": "layer_revision",
    "section_tiles": "piece_tiles",
}
_PATTERNS = {"model_id": "[0-9a-f]{8}", "tucker": "aligned|paper", "precision": "fp32|fp16"}
_LEAST = {
    "channels": 1,
    "base_channels": 0,
    "mean_planes": 0,
    "encoder_halo": 0,
    "decoder_halo": 0,
    "section_tiles": 1,
    "decoder_macs": 0,
    "tucker_revision": 1,
}


@dataclass(frozen=True)
class Group:
    """A rank group has the paper's (R1, R2, R3, M), and a step."""

    ranks: tuple[int, int, int]
    chunks: int
    step: float
    boundaries: tuple[float, ...] = ()  # Lloyd's, in steps; the paper's layer only


class Response(NamedTuple):
    """It tells the forecast how the network treats a DCT coefficient of x steps.

    The network spends `bits` log2(1 + (x / `knee`)^`power`) bits, with `colour` x for a colour's.
    It leaves a squared error of `error` x^2 / (1 + (x / `dead_zone`)^`error_power`) squared steps.
    """

    bits: float
    knee: float
    power: float
    colour: float
    error: float
    dead_zone: float
    error_power: float


# A search starts from this until benchmarks/studies/fit_forecast.py has fitted a model its own.
ANY_NETWORKS_RESPONSE = Response(1.6, 1.0, 1.6, 0.7, 1.2, 0.43, 2.3)


@dataclass(frozen=True)
class Manifest:
    """These are the fields of manifest.json, but for its version."""

    model_id: str
    arch: str
    tucker: str  # the kind of Tucker layer
    tucker_revision: int
    precision: str
    channels: int
    base_channels: int
    mean_planes: int
    encoder_halo: int  # positions beyond a section that can reach into it
    decoder_halo: int
    section_tiles: int  # tiles a side in the largest section that the graphs are given
    decoder_macs: int  # multiply-accumulates a pixel
    groups: tuple[Group, ...]
    # (quality, step), geometric in between
    quality_steps: tuple[tuple[float, float], ...]
    sha256: dict[str, str]  # of each other file in the folder
    effort_measure: Literal["looks", "psnr"] | None  # by which a higher effort rounds again
    needs_repair: bool  # whether some patterns are beyond the network even at quality 100
    response: Response = ANY_NETWORKS_RESPONSE
    dynamic_batch: bool = False  # whether the graphs take several pictures at one step

    @property
    def block(self) -> int:
        return block_side(self.mean_planes)

    @property
    def largest_window(self) -> int:
        """A whole section with its halo has this many positions a side."""
        halo = -(-max(self.encoder_halo, self.decoder_halo) // self.block) * self.block
        return self.section_tiles * TILE + 2 * halo

    def to_json(self) -> str:
        stored = {_STORED_AS.get(name, name): value for name, value in asdict(self).items()}
        return json.dumps({"version": MANIFEST_VERSION, **stored}, indent=1) + "\n"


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
        manifest = msgspec.convert(named_fields(msgspec.json.decode(text)), Manifest)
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
        if manifest.tucker == "paper" and len(group.boundaries) != group.chunks - 1:
            raise ValueError(f"Expected {group.chunks - 1} values - at `{field}.boundaries`")
    return manifest


def facts_of(arch: object, tucker: object) -> dict[str, Any]:
    """These fields follow from how a network is built, and not from its weights."""
    measure = None if tucker != "aligned" else {"light": "looks", "compact": "psnr"}.get(str(arch))
    # A light network's transforms are inverses, so it ruins nothing.
    return {"effort_measure": measure, "needs_repair": arch != "light"}


def named_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """These are a Manifest's arguments. Earlier releases stored fewer of them."""
    names = {key: name for name, key in _STORED_AS.items()}
    fields = {names.get(key, key): value for key, value in stored.items() if key != "version"}
    return {"tucker_revision": 1} | facts_of(stored.get("arch"), stored.get("layer")) | fields


def _check_ranges(manifest: Manifest) -> None:
    for field, pattern in _PATTERNS.items():
        if not re.fullmatch(pattern, getattr(manifest, field)):
            raise ValueError(
                f"Expected a match of {pattern} - at `$.{_STORED_AS.get(field, field)}`"
            )
    for field, least in _LEAST.items():
        if getattr(manifest, field) < least:
            raise ValueError(f"Expected at least {least} - at `$.{_STORED_AS.get(field, field)}`")
    if manifest.tucker_revision > LAYER_REVISION:
        raise ValueError(f"Expected at most {LAYER_REVISION} - at `$.layer_revision`")
    if not all(0 < value < 100 for value in manifest.response):
        raise ValueError("Expected numbers between 0 and 100 - at `$.response`")
    if len(manifest.quality_steps) < 2:
        raise ValueError("Expected at least 2 pairs - at `$.quality_steps`")


def _check_step(step: float, field: str) -> None:
    finest, coarsest = STEP_CODE_RANGE
    if not (0 < step < math.inf and finest <= step_code(step) <= coarsest):
        raise ValueError(f"No file can state a step of {step} - at `{field}`")
