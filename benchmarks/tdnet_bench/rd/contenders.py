"""TDNet's own curves: which of them a run measures, and under what names."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from PIL import Image

from tdnet.bitstream.container import unpack
from tdnet.bitstream.tiling import latent_grid, tiles_touching
from tdnet.codec import Codec
from tdnet.encoding.effort import DEFAULT_EFFORT
from tdnet.model.steps import log_step_of
from tdnet_bench.journal import Journal
from tdnet_bench.rd.points import Contender

QUALITY_CURVE = "TDNet"  # the default model's; another tune's has the tune after it
QUALITIES = (5, 20, 35, 50, 65, 80, 95)
_GROUPS = " groups"


def is_own_curve(name: str) -> bool:
    return name.split()[0] == QUALITY_CURVE


def is_group_curve(name: str) -> bool:
    return is_own_curve(name) and name.endswith(_GROUPS)


@dataclass(frozen=True)
class OwnFiles:
    """Which of TDNet's files to make."""

    tune: str | None = None
    effort: int = DEFAULT_EFFORT
    groups: Sequence[int] = ()  # if any, only these, and no quality curve


def own_contenders(codec: Codec, files: OwnFiles, journal: Journal) -> list[Contender]:
    """One model by quality and by group. With no tune named, the model for PSNR comes too."""
    model = codec.models.for_encoding(files.tune)
    groups = sorted(set(files.groups)) or range(1, len(model.manifest.groups) + 1)
    contender = partial(_contender, codec, journal, files.effort)
    by_group = contender(files.tune, "group", groups)
    # The paper's layer is trained for its groups alone.
    if files.groups or model.manifest.tucker != "aligned":
        return [by_group]
    contenders = [contender(files.tune, "quality", QUALITIES), by_group]
    if codec.models.for_encoding(files.tune, aims_at_psnr=True) is not model:
        contenders.append(contender("psnr", "quality", QUALITIES))
    return contenders


def model_name(codec: Codec, tune: str | None) -> str:
    is_default = codec.models.for_encoding(tune) is codec.models.default
    return QUALITY_CURVE if is_default else f"{QUALITY_CURVE} {tune}"


def _contender(
    codec: Codec,
    journal: Journal,
    effort: int,
    tune: str | None,
    option: str,
    settings: Sequence[int],
) -> Contender:
    def encode(image: Image.Image, setting: int) -> bytes:
        rate: dict[str, Any] = {option: setting}
        return codec.encode(image, tune=tune, effort=effort, **rate)

    manifest, by_group = codec.models.for_encoding(tune).manifest, option == "group"
    return Contender(
        name=model_name(codec, tune) + (_GROUPS if by_group else ""),
        description=f"model {manifest.model_id}, by {option}, at effort {effort}",
        settings=settings,
        encode=encode,
        decode=codec.decode,
        journal=journal,
        identity=(manifest, codec.backend, effort),
        part_sizes={"factor_bytes": partial(_factor_bytes, codec)} if by_group else {},
    )


def _factor_bytes(codec: Codec, data: bytes) -> int:
    """What the file's tiles take with every symbol zero: their factors and chunk ranges."""
    container = unpack(data, codec.limits)
    header = container.header
    model = codec.models.for_decoding(header.model_id)
    grid = latent_grid(header.width, header.height, header.block)
    truncation, log_step = model.truncation(header.group), log_step_of(header.step_code)
    total = 0
    for tile, stream in zip(tiles_touching(grid, grid), container.tiles, strict=True):
        code = model.coder.decode(stream, (tile.height, tile.width), log_step, truncation)
        emptied = code._replace(symbols=0 * code.symbols)
        total += len(model.coder.encode(emptied, log_step, truncation))
    return total
