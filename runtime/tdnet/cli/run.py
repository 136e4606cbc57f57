"""The `tdnet-run` command: one picture through an engine and back, with its figures."""

import io
from pathlib import Path
from typing import Any

from click import argument

from tdnet.batch.planning import Outcome, vet
from tdnet.bitstream.info import bits_per_pixel
from tdnet.cli import options as shared
from tdnet.cli.app import command, run_app, version
from tdnet.errors import TDNetError
from tdnet.images.psnr import psnr
from tdnet.images.read import lift_pillow_limit, read_picture
from tdnet.images.write import save_picture
from tdnet.support import timing
from tdnet.support.files import write_atomically
from tdnet.support.terminal import print_result, to_json


@command("tdnet-run engine/ img.png --group 3", "tdnet-run engine/ img.png -q 70 -o out --json")
@argument("engine", type=Path)
@argument("image", type=Path)
@shared.rate
@shared.folder(".", help="Where to write.")
@shared.together(shared.frame, shared.force, shared.json, shared.quiet)
@shared.together(shared.machine, shared.limits, version)
def app(
    image: Path,
    group: int | None,
    quality: float | None,
    output: Path,
    frame: int | None,
    force: bool,
    json: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Write NAME.tdn and NAME.decoded.png, and report rate, PSNR and the time of each stage.

    ENGINE is a folder from tdnet-export, and IMAGE a picture.
    """
    settings = shared.settings_of(given)
    limits = settings.limits
    lift_pillow_limit(limits)
    file, decoded_file = (output / f"{image.stem}{end}" for end in (".tdn", ".decoded.png"))
    with settings.open() as codec:
        if group is not None:
            codec.models.default.group(group)
        for entry in vet([Outcome(image, file), Outcome(image, decoded_file)], force):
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
            decoded = codec.decode(data)
    png = io.BytesIO()
    save_picture(decoded, png, "PNG")
    write_atomically(decoded_file, png.getvalue())
    try:
        write_atomically(file, data)
    except TDNetError:
        decoded_file.unlink()  # half a result would pass for a whole one
        raise

    result: dict[str, Any] = {
        "file": file,
        "decoded": decoded_file,
        "width": decoded.width,
        "height": decoded.height,
        "group": group,
        "backend": codec.backend,
        "bytes": len(data),
        "bpp": bits_per_pixel(len(data), *decoded.size),
        "psnr": psnr(picture.pixels, read_picture(decoded, limits).pixels),
        "milliseconds": {"encode": encoding, "decode": decoding},
    }
    if json:
        print_result(to_json(result))
    elif not quiet:
        print_result("{file}: {bytes:,} bytes, {bpp:.4f} bpp, backend {backend}".format(**result))
        print_result("{decoded}: {width}x{height}, PSNR {psnr:.3f} dB".format(**result))
        for name, stages in (("encode", encoding), ("decode", decoding)):
            print_result(
                f"{name} ms: " + ", ".join(f"{stage} {ms:.1f}" for stage, ms in stages.items())
            )


def main() -> None:
    run_app(app)
