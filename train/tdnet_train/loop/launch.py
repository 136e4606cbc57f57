"""From a command's options to a Trainer: a new run, a fine-tuning or a resumed run."""

import hashlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from tdnet.errors import TDNetError, notify
from tdnet.support.files import read_bytes, writing
from tdnet.support.terminal import print_message
from tdnet_kernels.tiles import LAYER_REVISION
from tdnet_train.checkpoint import checked, load_checkpoint, parse_checkpoint
from tdnet_train.data.pictures import scan
from tdnet_train.loop.processes import Machine
from tdnet_train.loop.trainer import BEST, LAST, Start, Trainer
from tdnet_train.networks.linear_start import start_linear
from tdnet_train.recipes import RECIPES, recipe_for
from tdnet_train.recipes.schedule import Position
from tdnet_train.settings import PAPER_TRAINING_GROUPS, Budget, ModelSettings, RunSettings
from tdnet_train.trainable import TrainableCodec

SHIPPED, LINEAR = "shipped", "linear"  # what --init takes besides a file
_PACKAGE = Path(__file__).parents[1]
_SHIPPED_FOLDERS = (_PACKAGE, _PACKAGE.parent / "checkpoints")  # in a wheel, then in a checkout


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
    last, device = folder / LAST, machine.processes.device
    resumed = stored = None
    if stopped := _stopped_run(folder, machine):
        codec, resumed = stopped
        stored = checked(resumed["trained"], "run", RunSettings, last)
        _check_same(_model_fields(vars(codec.settings)), _model_fields(model_options), last)
        _check_origin(init, resumed, last, machine)
        start = Start(resumed.get("origin"), resumed.get("fine_tunes", False), resumed)
        run_options = asdict(stored) | run_options  # defaults differ by device and by release
    else:
        codec, fine_tunes = _starting_model(init, model_options)
        start = Start(_origin(init), fine_tunes, None)
    run = _run_settings(codec, run_options, device, start.fine_tunes)
    if not budget.limited:
        budget = recipe_for(codec.settings.arch, run.loss).default_budget
    pictures = scan(data, run.held_out, machine.speaks)
    if resumed and stored:
        before = {**asdict(stored), "the pictures": resumed["data"]}
        _check_same(before, {**asdict(run), "the pictures": pictures.fingerprint}, last)
    trainer = Trainer(codec, pictures, run, budget, machine, folder, start)
    if trainer.schedule.finished:
        raise TDNetError(
            f"the run in {folder} has finished; to train further, give another -o and "
            f"--init {folder / BEST}."
        )
    if machine.processes.leads:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        for fault in pictures.broken:
            notify(f"skipped a broken picture: {fault}")
    if machine.speaks:
        alone = " (the same one)" if pictures.held_out == pictures.training else ""
        print_message(
            f"{len(pictures.training)} pictures to train on, {len(pictures.held_out)} held out"
            f"{alone}; skipped {len(pictures.broken)} broken and {pictures.strays} other files"
        )
        state = f"resuming at step {trainer.schedule.position.iteration}" if resumed else "starting"
        print_message(
            f"{state}: {codec.settings.arch} network, {codec.settings.layer} layer, on {device}, "
            f"with --batch {run.batch} --lr {run.learning_rate:g}"
        )
    return trainer


def _stopped_run(folder: Path, machine: Machine) -> tuple[TrainableCodec, dict[str, Any]] | None:
    """The leader's folder decides for all processes, whatever the others can see."""
    last = folder / LAST

    def read() -> bytes | None:
        if (folder / BEST).exists() and not last.exists():
            raise TDNetError(
                f"{folder / BEST} exists and has no {LAST} to resume; give another -o."
            )
        return read_bytes(last) if last.exists() else None

    if (data := machine.processes.by_leader(read)) is None:
        return None
    codec, content = parse_checkpoint(data, last)
    if "trained" not in content or "position" not in content:
        raise TDNetError(f"{last} is a model and not a stopped run; give it to --init instead.")
    # A run that failed before it saved a step, as for lack of memory, may begin with other options.
    return (codec, content) if checked(content, "position", Position, last).iteration else None


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _origin(init: str | None) -> str:
    """What a run began from, in a form that survives moving the file."""
    if init is None or init in (SHIPPED, LINEAR):
        return init or "nothing"
    return hashlib.sha256(read_bytes(Path(init))).hexdigest()


def _check_origin(init: str | None, resumed: dict[str, Any], last: Path, machine: Machine) -> None:
    """The same command resumes a run, --init and all, but another --init cannot be honoured."""
    if init is None:
        return
    comparable = resumed.get("origin") and (init in (SHIPPED, LINEAR) or Path(init).is_file())
    if comparable and resumed["origin"] != _origin(init):
        raise TDNetError(
            f"{last} holds a run that did not begin from --init {init}; drop --init to resume "
            "it, or give another -o."
        )
    if machine.processes.leads:
        notify(f"{last} is resumed, so --init {init} is not used; give another -o to begin anew.")


def _starting_model(init: str | None, options: dict[str, Any]) -> tuple[TrainableCodec, bool]:
    """The model, and whether it is a trained one that is to be fine-tuned."""
    if init is None or init == LINEAR:
        new = TrainableCodec(ModelSettings(**options, centred=options.get("arch") == "paper"))
        if init == LINEAR:
            start_linear(new.network)
        return new, False
    path = _shipped_checkpoint(options.get("arch")) if init == SHIPPED else Path(init)
    source, _ = load_checkpoint(path)
    settings = replace(source.settings, layer_revision=LAYER_REVISION, **options)
    codec: TrainableCodec | None = source
    fixed = {name: value for name, value in options.items() if name in ("layer", "width")}
    _check_same(vars(source.settings), fixed, path)
    if settings.arch != source.settings.arch:
        codec = RECIPES[settings.arch].start_from(source, settings)
    if codec is None:
        raise TDNetError(
            f"{path} holds a {source.settings.arch} network, from which a {settings.arch} one "
            "cannot start; drop --arch or --init."
        )
    codec.settings = settings
    return codec, codec is source


def _shipped_checkpoint(arch: str | None) -> Path:
    """The compact model's if that network is asked for, and otherwise the default model's."""
    name = "compact.pt" if arch == "compact" else BEST
    paths = [folder / name for folder in _SHIPPED_FOLDERS]
    return next((path for path in paths if path.exists()), paths[-1])


def _run_settings(
    codec: TrainableCodec, options: dict[str, Any], device: torch.device, fine_tunes: bool
) -> RunSettings:
    model, recipe = codec.settings, recipe_for(codec.settings.arch, options.get("loss"))
    own = _model_fields(vars(model))["groups"] != _model_fields(vars(ModelSettings()))["groups"]
    groups = tuple(range(1, len(model.groups) + 1)) if own else PAPER_TRAINING_GROUPS
    defaults = recipe.defaults_on(device, fine_tunes)
    run = RunSettings(**{**defaults, "training_groups": groups, **options})
    recipe.check(codec, run)
    return run


def _model_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """Without the boundaries, which training sets."""
    if "groups" not in fields:
        return fields
    return {**fields, "groups": [(g.ranks, g.chunks, g.step) for g in fields["groups"]]}


def _check_same(stored: dict[str, Any], asked: dict[str, Any], path: Path) -> None:
    if changed := [name.replace("_", " ") for name in asked if asked[name] != stored[name]]:
        raise TDNetError(
            f"{path} was made with other settings ({', '.join(changed)}); "
            "give the same ones, or start a new run elsewhere."
        )
