"""The `tdnet-train` command."""

import time
from pathlib import Path
from typing import Annotated

import typer

from tdnet.cli import options as shared
from tdnet.cli.app import INTERRUPTED, Version, examples, new_app, require_extra, run_app
from tdnet.cli.options import choice, flag, number
from tdnet.images.read import lift_pillow_limit
from tdnet.limits import DEFAULT_LIMITS
from tdnet.support.terminal import print_message
from tdnet_train.settings import ARCHS, LAYERS, LOSSES, Budget, parse_group

app = new_app()

_NEEDED = ("torch", "tensorboard", "einops", "cachetools", "safetensors")


@app.command(
    epilog=examples(
        "tdnet-train photos/ -o run --minutes 60",
        "tdnet-train photos/ -o run --init shipped --steps 2000",
        "tdnet-train photos/ -o run --arch paper --layer paper",
        "torchrun --nproc-per-node 4 --no-python tdnet-train photos/ -o run",
    )
)
def train(
    data: Annotated[Path, shared.path_argument("DATA")],
    output: Annotated[Path, shared.output_folder("The run's folder.")] = Path("run"),
    arch: Annotated[
        str | None, choice(among=ARCHS, help="Default: light, or that of --init.")
    ] = None,
    layer: Annotated[str | None, choice(among=LAYERS, help="Default: aligned.")] = None,
    width: Annotated[float | None, number(help="Scales the hidden channels. Default: 1.")] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(metavar="R1,R2,R3,M[,STEP]", help="Your own group; repeatable."),
    ] = None,
    only_group: Annotated[int | None, number(help="Train for one rate.")] = None,
    loss: Annotated[
        str | None, choice(among=LOSSES, help="Default: looks for light, or else mse.")
    ] = None,
    vgg: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            envvar="TDNET_VGG",
            help="VGG-16's weights, for the looks loss. Default: fetched once.",
        ),
    ] = None,
    steps: Annotated[int | None, number(least=1, help="Steps over all phases.")] = None,
    minutes: Annotated[float | None, number(least=0.001, help="Minutes for the whole run.")] = None,
    pretrain: Annotated[
        float | None, number(least=0, most=1, help="Share of the budget without the layer.")
    ] = None,
    crop: Annotated[int | None, number(help="Pixels a side. Default: 128; paper 320.")] = None,
    batch: Annotated[
        int | None, number(least=1, help="Crops a process. Default: 8; paper 7; more on a GPU.")
    ] = None,
    learning_rate: Annotated[
        float | None,
        number("--lr", help="Learning rate. Default: by the network, the device and --init."),
    ] = None,
    augment: Annotated[
        bool | None,
        flag(
            "--augment/--no-augment",
            help="Vary scale and colour, add generated pictures. Default: all but paper.",
        ),
    ] = None,
    init: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|shipped|linear",
            help="A checkpoint to fine-tune; linear starts the paper's network as a transform.",
        ),
    ] = None,
    seed: Annotated[int, number(least=0, most=2**32, help="For weights and crops.")] = 0,
    held_out: Annotated[
        float, number(least=0, most=0.5, help="Share that chooses best.pt.")
    ] = 0.05,
    validate_every: Annotated[int, number(least=1, help="Steps between checkpoints.")] = 500,
    device: Annotated[
        str | None, typer.Option(metavar="cpu|cuda[:N]", help="Default: a GPU.")
    ] = None,
    amp: Annotated[
        bool | None, flag("--amp/--no-amp", help="Mixed precision. Default: on a GPU only.")
    ] = None,
    compiles: Annotated[
        bool, flag("--compile", help="Take minutes to start, then train faster.")
    ] = False,
    replay: Annotated[
        bool, flag("--replay/--no-replay", help="On one GPU, replay steps as a CUDA graph.")
    ] = True,
    half: Annotated[bool, flag("--half", help="Write best.pt in half precision.")] = False,
    workers: Annotated[
        int | None, number(least=0, help="Loading processes. Default: 4 beside a GPU, or none.")
    ] = None,
    threads: shared.Threads = None,
    quiet: shared.Quiet = False,
    version: Version = False,
) -> int:
    """Train on the pictures in DATA and its subfolders, and write DIR/best.pt.

    The same command resumes a run that was stopped.
    """
    started = time.monotonic()
    require_extra("train", *_NEEDED)
    groups = tuple(map(parse_group, group)) if group else None
    import torch

    from tdnet_train.loop.failures import failures_explained
    from tdnet_train.loop.launch import prepare
    from tdnet_train.loop.processes import Machine, join_processes, mixed_precision
    from tdnet_train.loop.trainer import BEST

    lift_pillow_limit(DEFAULT_LIMITS)
    torch.set_flush_denormal(True)  # they make a CPU step several times slower
    if threads:
        torch.set_num_threads(threads)
    model_options = {"arch": arch, "layer": layer, "width": width, "groups": groups}
    run_options = {
        "loss": loss,
        "pretrain": pretrain,
        "crop": crop,
        "batch": batch,
        "learning_rate": learning_rate,
        "augment": augment,
        "seed": seed,
        "held_out": held_out,
        "validate_every": validate_every,
        "training_groups": None if only_group is None else (only_group,),
    }
    with failures_explained(), join_processes(device) as processes:
        if workers is None:
            workers = 4 if processes.device.type == "cuda" else 0
        precision = mixed_precision(processes.device, amp)
        machine = Machine(
            processes, workers, precision, quiet, compiles, vgg, half, replay, started
        )
        budget = Budget(steps, minutes)
        trainer = prepare(data, output, init, model_options, run_options, budget, machine)
        finished = trainer.train()
    if machine.speaks:
        print_message(
            f"wrote {output / BEST}" if finished else "saved; the same command resumes this run."
        )
    return 0 if finished else INTERRUPTED


def main() -> None:
    run_app(app)
