"""What a model is and how it is trained. No torch in here."""

import math
from dataclasses import dataclass, replace

from tdnet.bitstream.header import ranks_fit
from tdnet.bitstream.tiling import STRIDE
from tdnet.errors import TDNetError
from tdnet.model.manifest import Group
from tdnet_kernels._native import MAX_CHUNKS, TILE
from tdnet_kernels.tiles import LAYER_REVISION, REFERENCE_CHANNELS

ARCHS = ("light", "compact", "paper")
LAYERS = ("aligned", "paper")
LOSSES = ("looks", "mse", "ms-ssim", "mse+rate")
LOSS_REVISIONS = {"looks": 2}  # and 1 for the others; a stopped run is told when its loss changes
TILE_PIXELS = TILE * STRIDE

# The ranks and M are the paper's. The steps are ours: the paper has none.
PAPER_GROUPS = (
    Group((38, 37, 28), 5, 0.14),
    Group((36, 35, 26), 4, 0.2),
    Group((35, 32, 23), 4, 0.28),
    Group((34, 31, 23), 3, 0.36),
    Group((34, 30, 22), 3, 0.46),
    Group((34, 30, 22), 2, 0.6),
)
PAPER_TRAINING_GROUPS = (1, 2, 4, 5)


@dataclass(frozen=True)
class ModelSettings:
    arch: str = "light"
    layer: str = "aligned"
    width: float = 1.0
    groups: tuple[Group, ...] = PAPER_GROUPS
    layer_revision: int = LAYER_REVISION
    # The paper's network only: its pictures and its latent lie around zero. A new run's do.
    centred: bool = False

    def __post_init__(self) -> None:
        _check_choice("--arch", self.arch, ARCHS)
        _check_choice("--layer", self.layer, LAYERS)
        if not 1 <= self.layer_revision <= LAYER_REVISION:
            raise TDNetError(f"this TDNet has no layer revision {self.layer_revision}; upgrade it.")
        if not 0 < self.width <= 8:
            raise TDNetError(f"--width {self.width} is out of range; give more than 0, up to 8.")


@dataclass(frozen=True)
class RunSettings:
    """All that shapes a run's result besides its model and its length."""

    crop: int
    batch: int  # on each process
    learning_rate: float
    augment: bool
    loss: str
    training_groups: tuple[int, ...]
    seed: int
    held_out: float  # share of the pictures
    validate_every: int  # iterations
    pretrain: float | None = None  # share of the budget; None: the recipe's

    def __post_init__(self) -> None:
        _check_choice("--loss", self.loss, LOSSES)
        if not 0 < self.learning_rate < math.inf:
            raise TDNetError(f"--lr {self.learning_rate} is out of range; give more than 0.")


@dataclass(frozen=True)
class Budget:
    """A run's length. An iteration, which the command calls a step, is one update."""

    iterations: int | None = None
    minutes: float | None = None

    @property
    def limited(self) -> bool:
        return self.iterations is not None or self.minutes is not None

    def used(self, iterations: int, seconds: float) -> float:
        """The share that is spent, of whichever limit is nearer."""
        by_count = iterations / self.iterations if self.iterations else 0
        by_time = seconds / 60 / self.minutes if self.minutes else 0
        return max(by_count, by_time)


def parse_group(text: str) -> Group:
    """R1,R2,R3,M and an optional step. The default step lets 2^M levels cover a photograph."""
    fields = text.split(",")
    try:
        rows, columns, depth, chunks = map(int, fields[:4])
        steps = [float(field) for field in fields[4:]]
    except ValueError:
        raise TDNetError(f"--group {text} is not a group; give R1,R2,R3,M[,STEP].") from None
    if not ranks_fit((rows, columns, depth), chunks):
        raise TDNetError(
            f"--group {text} does not fit the {TILE}x{TILE}x{REFERENCE_CHANNELS} latent; "
            f"give ranks from 1 up to those sizes, and M from 1 to {MAX_CHUNKS}."
        )
    group = Group((rows, columns, depth), chunks, round(1.5 * 0.62**chunks, 3))
    if len(steps) > 1 or not all(0.01 <= step <= 2 for step in steps):
        raise TDNetError(f"--group {text} has an unusable step; give one, from 0.01 to 2.")
    return replace(group, step=steps[0]) if steps else group


def _check_choice(option: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        others = ", ".join(choices[:-1])
        raise TDNetError(f"{option} {value} is unknown; choose {others} or {choices[-1]}.")
