"""This module defines the `tdnet-export` command."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from tdnet.cli import options as shared
from tdnet.cli.app import Version, examples, new_app, require_extra, run_app
from tdnet.errors import TDNetError, notices_to
from tdnet.learned.interface import UnavailableError
from tdnet.model.folder import Model
from tdnet.support.terminal import print_message

app = new_app()

PRECISIONS = ("fp32", "fp16")


@app.command(
    epilog=examples(
        "tdnet-export --ckpt best.pt", "tdnet-export --ckpt best.pt --precision fp16 -o half"
    )
)
def export(
    ckpt: Annotated[Path, shared.path(metavar="FILE", help="A checkpoint from tdnet-train.")],
    output: Annotated[Path, shared.output_folder("The engine folder.")] = Path("engine"),
    precision: Annotated[
        str, shared.choice(among=PRECISIONS, help="Written into the graphs.")
    ] = "fp32",
    tensorrt: Annotated[
        bool,
        shared.flag("--tensorrt/--no-tensorrt", help="Build its engines now, if it is installed."),
    ] = True,
    device: shared.Device = None,
    force: shared.Force = False,
    quiet: shared.Quiet = False,
    version: Version = False,
) -> None:
    """Turn a checkpoint into an engine folder: ONNX graphs, integer tables, TensorRT engines."""
    if precision not in PRECISIONS:
        raise TDNetError(f"--precision {precision} is unknown; choose fp32 or fp16.")
    require_extra("export", "torch", "onnx", "onnxscript", "polygraphy")
    from tdnet_export.folder import export_folder
    from tdnet_train.checkpoint import load_checkpoint

    report = (lambda _: None) if quiet else print_message
    model = export_folder(load_checkpoint(ckpt)[0], output, precision, force, ckpt)
    report(f"wrote {output}: model {model.manifest.model_id}, {precision}, checked against PyTorch")
    if tensorrt:
        try:
            with notices_to(report):
                build_engines(model, device)
        except UnavailableError as error:
            if device is not None:
                raise
            report(f"no TensorRT engines were built, and the folder works without them: {error}")
        else:
            report("the TensorRT engines are ready")


def build_engines(model: Model, device_index: int | None) -> None:
    from tdnet.learned.cuda.device import Device
    from tdnet.learned.cuda.tensorrt.engines import GRAPHS, library_for, load_engine
    from tdnet.learned.cuda.tensorrt.libraries import is_rtx

    device = None if device_index is None else Device(device_index)
    library = library_for(model, device)
    if device is None and not is_rtx(library):
        device = Device(0)
    with device.current() if device else nullcontext():
        for graph in GRAPHS:
            load_engine(library, model, graph, device, len)


def main() -> None:
    run_app(app)
