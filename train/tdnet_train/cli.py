"""The `tdnet-train` command."""

from pathlib import Path
from typing import Any

from click import argument, option

from tdnet.cli import options as shared
from tdnet.cli.app import INTERRUPTED, command, require_extra, run_app, version
from tdnet.cli.options import Real, Whole
from tdnet.errors import TDNetError
from tdnet.images.read import lift_pillow_limit
from tdnet.limits import DEFAULT_LIMITS
from tdnet.support.terminal import print_message
from tdnet_train.recipes.schedule import Budget
from tdnet_train.settings import parse_group


@command(
    "tdnet-train photos/ -o run --minutes 60",
    "tdnet-train photos/ -o run --init shipped --steps 2000 --lr 3e-4",
    "tdnet-train photos/ -o run --arch paper --layer paper",
    "torchrun --nproc-per-node 4 --no-python tdnet-train photos/ -o run",
)
@argument("data", type=Path)
@shared.folder("run", help="The run's folder.")
@option("--arch", metavar="compact|paper", help="Default: compact.")
@option("--layer", metavar="aligned|paper", help="Default: aligned.")
@option("--width", type=float, help="Scales the hidden channels. Default: 1.")
@option("--group", multiple=True, metavar="R1,R2,R3,M[,STEP]", help="Your own group; repeatable.")
@option("--only-group", type=int, metavar="N", help="Train for one rate.")
@option("--loss", default="mse", metavar="mse|ms-ssim", help="The distortion.")
@option("--steps", type=Whole(1), help="Steps over all phases.")
@option("--minutes", type=Real(0.001), help="Minutes of training steps.")
@option("--pretrain", type=Real(0, 1), help="Share of the budget without the layer.")
@option("--crop", type=int, help="Pixels a side. Default: 128; paper 320.")
@option("--batch", type=Whole(1), help="Crops a process. Default: 8; paper 7.")
@option("--lr", "learning_rate", type=float, help="Learning rate. Default: 2.5e-3; paper 1e-4.")
@option(
    "--augment/--no-augment",
    default=None,
    help="Vary scale and colour, add generated pictures. Default: compact only.",
)
@option("--init", metavar="FILE|shipped", help="A checkpoint to fine-tune.")
@option("--seed", type=Whole(0, 2**32), default=0, help="For weights and crops.")
@option("--held-out", type=Real(0, 0.5), default=0.05, help="Share that chooses best.pt.")
@option("--validate-every", type=Whole(1), default=500, help="Steps between checkpoints.")
@option("--device", metavar="cpu|cuda[:N]", help="Default: a GPU.")
@option("--amp/--no-amp", default=True, help="Mixed precision on CUDA.")
@option("--workers", type=Whole(0), help="Loading processes. Default: 4 beside a GPU, or none.")
@shared.together(shared.threads, shared.quiet, version)
def app(
    data: Path,
    output: Path,
    arch: str | None,
    layer: str | None,
    width: float | None,
    group: tuple[str, ...],
    only_group: int | None,
    steps: int | None,
    minutes: float | None,
    init: str | None,
    device: str | None,
    amp: bool,
    threads: int | None,
    workers: int | None,
    quiet: bool,
    **run_options: Any,
) -> int:
    """Train on the pictures in DATA and its subfolders, and write DIR/best.pt.

    The same command resumes a run that was stopped.
    """
    require_extra("train", "torch", "pytorch_optimizer", "pytorch_msssim", "tensorboard")
    groups = tuple(map(parse_group, group)) if group else None
    import torch

    from tdnet_train.loop.launch import mixed_precision, prepare
    from tdnet_train.loop.processes import join_cluster
    from tdnet_train.loop.trainer import BEST, Machine

    lift_pillow_limit(DEFAULT_LIMITS)
    torch.set_flush_denormal(True)  # they make a CPU step several times slower
    if threads:
        torch.set_num_threads(threads)
    model_options = {"arch": arch, "layer": layer, "width": width, "groups": groups}
    run_options["training_groups"] = None if only_group is None else (only_group,)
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
        print_message(
            f"wrote {output / BEST}" if finished else "saved; the same command resumes this run."
        )
    return 0 if finished else INTERRUPTED


def main() -> None:
    run_app(app)
