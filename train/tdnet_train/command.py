"""The `tdnet-train` command."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tdnet.commands import options as shared
from tdnet.commands.terminal import (
    INTERRUPTED,
    Version,
    examples,
    new_app,
    require_extra,
    run_app,
    tell,
)
from tdnet.errors import TDNetError
from tdnet.limits import DEFAULT_LIMITS
from tdnet.pictures import lift_pillow_limit
from tdnet_train.schedule import Budget
from tdnet_train.settings import parse_group

app = new_app()


@app.command(
    epilog=examples(
        "tdnet-train photos/ -o run --minutes 60",
        "tdnet-train photos/ -o run --init shipped --steps 2000 --lr 3e-4",
        "tdnet-train photos/ -o run --arch paper --layer paper",
        "torchrun --nproc-per-node 4 --no-python tdnet-train photos/ -o run",
    )
)
def train(
    data: Annotated[Path, Argument(help="A folder of pictures; subfolders are searched.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The run's folder.")
    ] = Path("run"),
    arch: Annotated[str | None, Option(metavar="compact|paper", help="Default: compact.")] = None,
    layer: Annotated[str | None, Option(metavar="aligned|paper", help="Default: aligned.")] = None,
    width: Annotated[float | None, Option(help="Scales the hidden channels. Default: 1.")] = None,
    group: Annotated[
        list[str] | None,
        Option(
            metavar="R1,R2,R3,M[,STEP]", help="Your own group, repeatable. Default: the paper's."
        ),
    ] = None,
    only_group: Annotated[int | None, Option(metavar="N", help="Train for one rate.")] = None,
    loss: Annotated[str, Option(metavar="mse|ms-ssim", help="The distortion.")] = "mse",
    steps: Annotated[int | None, Option(min=1, help="Steps over all phases.")] = None,
    minutes: Annotated[float | None, Option(min=0.001, help="Minutes of training steps.")] = None,
    pretrain: Annotated[
        float | None, Option(min=0, max=1, help="Share of the budget without the layer.")
    ] = None,
    crop: Annotated[int | None, Option(help="Pixels a side. Default: 128; paper 320.")] = None,
    batch: Annotated[
        int | None, Option(min=1, help="Crops a process. Default: 8; paper 7.")
    ] = None,
    lr: Annotated[float | None, Option(help="Learning rate. Default: 2.5e-3; paper 1e-4.")] = None,
    augment: Annotated[
        bool | None,
        Option(help="Vary scale and colour, add generated text. Default: compact only."),
    ] = None,
    init: Annotated[
        str | None, Option(metavar="FILE|shipped", help="A checkpoint to fine-tune.")
    ] = None,
    seed: Annotated[int, Option(min=0, max=2**32, help="For weights and crops.")] = 0,
    held_out: Annotated[float, Option(min=0, max=0.5, help="Share that chooses best.pt.")] = 0.05,
    validate_every: Annotated[int, Option(min=1, help="Steps between checkpoints.")] = 500,
    device: Annotated[str | None, Option(metavar="cpu|cuda[:N]", help="Default: a GPU.")] = None,
    amp: Annotated[bool, Option(help="Mixed precision on CUDA.")] = True,
    threads: shared.Threads = None,
    workers: Annotated[
        int | None, Option(min=0, help="Loading processes. Default: 4 beside a GPU, or none.")
    ] = None,
    quiet: shared.Quiet = False,
    version: Version = False,
) -> None:
    """Train a model and write DIR/best.pt. The same command resumes a run that was stopped."""
    require_extra("train", "torch", "pytorch_optimizer", "pytorch_msssim", "tensorboard")
    groups = tuple(map(parse_group, group)) if group else None
    import torch

    from tdnet_train.cluster import join_cluster
    from tdnet_train.launch import mixed_precision, prepare
    from tdnet_train.trainer import BEST, Machine

    lift_pillow_limit(DEFAULT_LIMITS)
    torch.set_flush_denormal(True)  # they make a CPU step several times slower
    if threads:
        torch.set_num_threads(threads)
    model_options = {"arch": arch, "layer": layer, "width": width, "groups": groups}
    run_options = {
        "crop": crop,
        "batch": batch,
        "learning_rate": lr,
        "augment": augment,
        "loss": loss,
        "training_groups": None if only_group is None else (only_group,),
        "seed": seed,
        "held_out": held_out,
        "validate_every": validate_every,
        "pretrain": pretrain,
    }
    with join_cluster(device) as cluster:
        loaders = 4 * (cluster.device.type == "cuda") if workers is None else workers
        precision = mixed_precision(cluster.device, amp)
        machine = Machine(cluster, loaders, precision, quiet)
        budget = Budget(steps, minutes)
        try:
            finished = prepare(
                data, output, init, model_options, run_options, budget, machine
            ).train()
        except torch.OutOfMemoryError:
            raise TDNetError("the device is out of memory; lower --batch or --crop.") from None
    if cluster.leads and not quiet:
        tell(f"wrote {output / BEST}" if finished else "saved; the same command resumes this run.")
    raise typer.Exit(0 if finished else INTERRUPTED)


def main() -> None:
    run_app(app)
