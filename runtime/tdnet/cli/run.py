"""The `tdnet-run` command: one picture through an engine and back, with its figures."""

import io
from pathlib import Path
from typing import Annotated, Any

import typer

from tdnet.batch.conversion import notify_if_larger
from tdnet.batch.planning import Outcome, OutputPolicy, vet
from tdnet.bitstream.container import Part, unpack
from tdnet.bitstream.info import bits_per_pixel
from tdnet.cli import options as shared
from tdnet.cli.app import Version, examples, new_app, run_app
from tdnet.codec import Codec
from tdnet.errors import TDNetError
from tdnet.images.read import lift_pillow_limit, read_picture
from tdnet.images.write import save_picture
from tdnet.learned.choice import BACKENDS, PLUGGED_BACKENDS, networks_of, with_checkpoint
from tdnet.limits import Limits
from tdnet.metrics.psnr import psnr
from tdnet.support import timing
from tdnet.support.files import write_atomically
from tdnet.support.permissions import traits_of
from tdnet.support.terminal import print_result, to_json

app = new_app()

# As `tdnet-bench` takes them too.
Backend = Annotated[
    str | None,
    shared.choice(among=(*BACKENDS, *PLUGGED_BACKENDS), help="Default: the best that works."),
]
Checkpoint = Annotated[
    Path | None, shared.path(metavar="FILE", help="The model's checkpoint, for --backend torch.")
]


@app.command(
    epilog=examples(
        "tdnet-run engine/ img.png --group 3", "tdnet-run engine/ img.png -q 70 -o out --json"
    )
)
def run(
    engine: Annotated[Path, shared.path_argument("ENGINE")],
    image: Annotated[Path, shared.path_argument("IMAGE")],
    quality: shared.Quality = None,
    group: shared.Group = None,
    # Taken only so that it is refused with its reason.
    tune: Annotated[str | None, typer.Option(hidden=True)] = None,
    output: Annotated[Path, shared.output_folder("Where to write.")] = Path(),
    frame: shared.Frame = None,
    force: shared.Force = False,
    json: shared.Json = False,
    quiet: shared.Quiet = False,
    backend: Backend = None,
    ckpt: Checkpoint = None,
    threads: shared.Threads = None,
    device: shared.Devices = None,
    max_pixels: shared.MaxPixels = Limits.max_pixels,
    max_side: shared.MaxSide = Limits.max_side,
    max_metadata: shared.MaxMetadata = Limits.max_metadata,
    version: Version = False,
) -> None:
    """Write NAME.tdn and NAME.decoded.png, and report rate, PSNR and the time of each stage.

    ENGINE is a folder from tdnet-export, and IMAGE a picture.
    """
    backend = with_checkpoint(backend, ckpt)
    limits = Limits(max_pixels, max_side, max_metadata)
    lift_pillow_limit(limits)
    file, decoded_file = (output / f"{image.stem}{end}" for end in (".tdn", ".decoded.png"))
    with Codec(engine, threads, backend, device=device, limits=limits) as codec:
        model = codec.models.for_encoding(tune)
        if group is not None:
            model.group(group)
        for entry in vet([Outcome(image, file), Outcome(image, decoded_file)], OutputPolicy(force)):
            if entry.error:
                raise TDNetError(f"{image}: {entry.error}")
        with timing.recording() as encoding, timing.stage("total"):
            try:
                with timing.stage("read"):
                    picture = read_picture(image, limits, frame)
            except TDNetError as error:
                raise TDNetError(f"{image}: {error}") from error
            data = codec.encode(picture, group=group, quality=quality)
        with timing.recording() as decoding, timing.stage("total"):
            container = unpack(data, limits)
            decoded = codec.decode(container)
        networks = networks_of(codec.machine.coder(model))
    png = io.BytesIO()
    save_picture(decoded, png, "PNG", has_copies=Part.EXACT in container.parts)
    source = traits_of(image)
    write_atomically(decoded_file, png.getvalue(), [source], overwrite=force)
    try:
        write_atomically(file, data, [source], overwrite=force)
    except TDNetError:
        decoded_file.unlink()  # half a result would pass for a whole one
        raise
    if source is not None and not quiet:
        notify_if_larger(len(data), image.stat().st_size)

    result: dict[str, Any] = {
        "file": file,
        "decoded": decoded_file,
        "width": decoded.width,
        "height": decoded.height,
        "group": group,
        "backend": codec.backend,
        "networks": networks,
        "bytes": len(data),
        "bpp": bits_per_pixel(len(data), *decoded.size),
        "psnr": psnr(picture.pixels, read_picture(decoded, limits).pixels, picture.alpha),
        "milliseconds": {"encode": encoding, "decode": decoding},
    }
    if json:
        print_result(to_json(result))
    elif not quiet:
        print_result("{file}: {bytes:,} bytes, {bpp:.4f} bpp, backend {networks}".format(**result))
        print_result("{decoded}: {width}x{height}, PSNR {psnr:.3f} dB".format(**result))
        for name, stages in (("encode", encoding), ("decode", decoding)):
            print_result(
                f"{name} ms: " + ", ".join(f"{stage} {ms:.1f}" for stage, ms in stages.items())
            )


def main() -> None:
    run_app(app)
