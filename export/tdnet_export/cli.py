"""The `tdnet-export` command."""

from contextlib import ExitStack
from pathlib import Path

from click import option

from tdnet.backends import UnavailableError
from tdnet.cli import options as shared
from tdnet.cli.app import command, require_extra, run_app, version
from tdnet.engine.folder import Model
from tdnet.errors import TDNetError, notices_to
from tdnet.support.terminal import print_message


@command("tdnet-export --ckpt best.pt", "tdnet-export --ckpt best.pt --precision fp16 -o half")
@option("--ckpt", type=Path, required=True, metavar="FILE", help="A checkpoint from tdnet-train.")
@shared.folder("engine", help="The engine folder.")
@option("--precision", default="fp32", metavar="fp32|fp16", help="Written into the graphs.")
@option("--tensorrt/--no-tensorrt", default=True, help="Build its engines now, if it is installed.")
@shared.together(shared.device, shared.force, shared.quiet, version)
def app(
    ckpt: Path,
    output: Path,
    precision: str,
    tensorrt: bool,
    device: int | None,
    force: bool,
    quiet: bool,
) -> None:
    """Turn a checkpoint into an engine folder: ONNX graphs, integer tables, TensorRT engines."""
    if precision not in ("fp32", "fp16"):
        raise TDNetError(f"--precision {precision} is unknown; choose fp32 or fp16.")
    require_extra("export", "torch", "onnx", "onnxscript", "polygraphy")
    from tdnet_export.folder import export_folder
    from tdnet_train.checkpoint import load_checkpoint

    report = (lambda _: None) if quiet else print_message
    model = export_folder(load_checkpoint(ckpt)[0], output, precision, force)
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
    from tdnet.backends.gpu.device import Device
    from tdnet.backends.gpu.tensorrt_engines import is_rtx, load_engine, tensorrt_library

    library = tensorrt_library()
    device = None if is_rtx(library) and device_index is None else Device(device_index or 0)
    with ExitStack() as stack:
        if device:
            stack.enter_context(device.current())
        for graph in ("encoder", "decoder"):
            load_engine(library, model, graph, device, len)


def main() -> None:
    run_app(app)
