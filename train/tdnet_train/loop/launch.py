"""From a command's options to a Trainer: a new run, a fine-tuning or a resumed run."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from tdnet.errors import TDNetError
from tdnet.support.files import writing
from tdnet.support.terminal import print_message
from tdnet_train import settings as known
from tdnet_train.checkpoint import load_checkpoint
from tdnet_train.data.pictures import scan
from tdnet_train.loop.trainer import BEST, LAST, Machine, Trainer
from tdnet_train.recipes.schedule import Budget
from tdnet_train.settings import ModelSettings, RunSettings
from tdnet_train.trainable import TrainableCodec

SHIPPED = "shipped"
_PACKAGE = Path(__file__).parent
# In a wheel, then in a checkout.
_SHIPPED_CHECKPOINTS = (_PACKAGE / "best.pt", _PACKAGE.parent / "checkpoints" / "best.pt")


def prepare(
    data: Path,
    folder: Path,
    init: str | None,
    model_options: dict[str, Any],
    run_options: dict[str, Any],
    budget: Budget,
    machine: Machine,
) -> Trainer:
    """Options that were not given are None. Everything is checked before anything is written."""
    model_options, run_options = _given(model_options), _given(run_options)
    torch.manual_seed(run_options["seed"])
    resumed = None
    if (folder / LAST).exists():
        codec, resumed = load_checkpoint(folder / LAST)
        _check_same(_model_fields(codec.settings), _model_fields_of(model_options), folder / LAST)
    elif (folder / BEST).exists():
        raise TDNetError(f"{folder / BEST} exists and has no {LAST} to resume; give another -o.")
    else:
        codec = _starting_model(init, model_options)
    run = _run_settings(codec.settings, run_options)
    if not budget.limited and codec.learns_rate:
        budget = Budget(known.DEFAULT_COMPACT_STEPS)
    speaks = machine.cluster.leads and not machine.quiet
    pictures = scan(data, run.held_out, speaks)
    if resumed:
        before = {**resumed["trained"]["run"], "the pictures": resumed["data"]}
        _check_same(before, {**asdict(run), "the pictures": pictures.fingerprint}, folder / LAST)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    trainer = Trainer(codec, pictures, run, budget, machine, folder, resumed)
    if trainer.schedule.finished:
        raise TDNetError(
            f"the run in {folder} has finished; to train further, give another -o and "
            f"--init {folder / BEST}."
        )
    if speaks:
        alone = " (the same one)" if pictures.held_out == pictures.training else ""
        print_message(
            f"{len(pictures.training)} pictures to train on, {len(pictures.held_out)} held out"
            f"{alone}; skipped {pictures.broken} broken and {pictures.strays} other files"
        )
        start = f"resuming at step {trainer.schedule.position.step}" if resumed else "starting"
        model, device = codec.settings, machine.cluster.device
        print_message(f"{start}: {model.arch} network, {model.layer} layer, on {device}")
    return trainer


def mixed_precision(device: torch.device, wanted: bool) -> torch.dtype | None:
    if device.type != "cuda" or not wanted:
        return None
    native = torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.bfloat16 if native else torch.float16


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _starting_model(init: str | None, options: dict[str, Any]) -> TrainableCodec:
    if init is None:
        return TrainableCodec(ModelSettings(**options))
    path = Path(init)
    if init == SHIPPED:
        path = next((found for found in _SHIPPED_CHECKPOINTS if found.exists()), path)
    codec, _ = load_checkpoint(path)
    fixed = {name: value for name, value in options.items() if name != "groups"}
    _check_same(asdict(codec.settings), fixed, path)
    codec.settings = replace(codec.settings, **options)
    return codec


def _run_settings(model: ModelSettings, options: dict[str, Any]) -> RunSettings:
    own = _model_fields(model)["groups"] != _model_fields(ModelSettings())["groups"]
    groups = tuple(range(1, len(model.groups) + 1)) if own else known.PAPER_TRAINING_GROUPS
    run = RunSettings(**{**known.DEFAULTS[model.arch], "training_groups": groups, **options})
    run.check_against(model)
    return run


def _model_fields(model: ModelSettings) -> dict[str, Any]:
    return _model_fields_of(vars(model))


def _model_fields_of(options: dict[str, Any]) -> dict[str, Any]:
    """Without the boundaries, which training sets."""
    if "groups" not in options:
        return options
    return {**options, "groups": [(g.ranks, g.chunks, g.step) for g in options["groups"]]}


def _check_same(stored: dict[str, Any], asked: dict[str, Any], path: Path) -> None:
    if changed := [name.replace("_", " ") for name in asked if asked[name] != stored[name]]:
        raise TDNetError(
            f"{path} was made with other settings ({', '.join(changed)}); "
            "give the same ones, or start a new run elsewhere."
        )
