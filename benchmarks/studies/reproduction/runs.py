"""Each training run of the study is a `tdnet-train` command, not repeated once finished."""

import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from reproduction import variants
from tdnet.errors import TDNetError
from tdnet_train.checkpoint import load_checkpoint
from tdnet_train.loop.trainer import BEST, LAST
from tdnet_train.recipes.schedule import PHASES
from tdnet_train.settings import PAPER_GROUPS

_NEW = "--arch paper --layer paper"
_QUICK = "--loss mse+rate --validate-every 100000"
_ONE_CORE = "--compile --threads 1"
_BRIEFLY = "--validate-every 100000 --seed 2 --threads 1"


class Plan(NamedTuple):
    """A plan holds options of `tdnet-train`."""

    first_stage: str  # of the all-in-one network; it is run at each of the widths
    widths: tuple[float, ...]
    later_stages: tuple[str, ...]  # each starts from the last, and the first from the best width
    single_rate: str
    from_all_in_one: bool  # whether the single-rate networks start from it
    literal: str | None = None  # goes on from it with the paper's own recipe
    context_steps: int = 600  # for each variant of the layer


PLANS = {
    "small": Plan(
        first_stage=f"{_NEW} --init linear {_QUICK} --minutes 30 --crop 256 --lr 7e-4 {_ONE_CORE}",
        widths=(0.125, 0.25, 0.5),
        later_stages=(
            "--loss mse+rate --validate-every 2000 --minutes 150 --lr 5e-4 --seed 1 --amp "
            f"{_ONE_CORE}",
        ),
        single_rate=f"--loss mse+rate --steps 400 --lr 1e-4 {_BRIEFLY}",
        from_all_in_one=True,
        literal=f"--loss mse --pretrain 0 --batch 1 --minutes 10 {_BRIEFLY}",
    ),
    "paper": Plan(_NEW, (1,), (), single_rate=_NEW, from_all_in_one=False, context_steps=10_000),
}


class Networks(NamedTuple):
    """Each network is given by its checkpoint."""

    all_in_one: Path
    single_rate: list[Path]  # one a group
    others: dict[str, Path]  # by the name of their curve


class Study:
    def __init__(self, pictures: Path, work: Path, plan: Plan) -> None:
        self._pictures, self._work, self._plan = pictures, work, plan

    def width_trials(self) -> list[dict[str, Any]]:
        trials = []
        for width in self._plan.widths:
            position = load_checkpoint(self._first_stage(width).with_name(LAST))[1]["position"]
            trials.append(
                {"width": width, "steps": position["step"], "held-out loss": position["best_score"]}
            )
        return trials

    def all_in_one(self) -> Path:
        best = min(self.width_trials(), key=lambda trial: trial["held-out loss"])
        checkpoint = self._first_stage(best["width"])
        for number, options in enumerate(self._plan.later_stages, start=2):
            checkpoint = self._train(f"stage-{number}", options, checkpoint)
        return checkpoint

    def networks(self, all_in_one: Path) -> Networks:
        plan = self._plan
        start = all_in_one if plan.from_all_in_one else None
        single_rate = [
            self._train(f"group-{number}", f"{plan.single_rate} --only-group {number}", start)
            for number in range(1, len(PAPER_GROUPS) + 1)
        ]
        others = {"aligned layer": self._with_layer(all_in_one, "aligned")}
        if plan.literal:
            others["Lloyd's boundaries"] = self._with_layer(all_in_one, "paper")
            others["the paper's recipe"] = self._train("literal", plan.literal, all_in_one)
        return Networks(all_in_one, single_rate, others)

    def _first_stage(self, width: float) -> Path:
        return self._train(f"width-{width}", f"{self._plan.first_stage} --width {width}")

    def _with_layer(self, source: Path, layer: str) -> Path:
        path = self._work / f"layer-{layer}" / BEST
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            variants.save_with_layer(source, layer, self._pictures, self._plan.context_steps, path)
        return path

    def _train(self, name: str, options: str, start: Path | None = None) -> Path:
        folder = self._work / name
        last = folder / LAST
        if not (last.exists() and load_checkpoint(last)[1]["position"]["phase"] == len(PHASES)):
            arguments = [self._pictures, "-o", folder, *options.split()]
            arguments += ["--init", start] if start else []
            command = [sys.executable, "-c", "from tdnet_train.cli import main; main()"]
            if subprocess.run([*command, *map(str, arguments)], check=False).returncode:
                raise TDNetError(f"the run in {folder} did not finish; the same command resumes.")
        return folder / BEST
