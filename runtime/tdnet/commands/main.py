"""The `tdnet` command."""

from dataclasses import asdict
from typing import Annotated

import typer
from typer import Argument, Option

import tdnet
from tdnet.batch import Decoding, Encoding
from tdnet.codec import Region
from tdnet.commands import options as shared
from tdnet.commands.convert import Habits, convert, read_input
from tdnet.commands.terminal import Version, examples, new_app, run_app, say, tell, to_json
from tdnet.default_codec import CodecSettings
from tdnet.errors import TDNetError
from tdnet.limits import Limits
from tdnet.rate_control import Rate

app = new_app()

Sources = Annotated[list[str], Argument(metavar="FILES...", help="Files, folders, or - for stdin.")]
Output = Annotated[
    str | None,
    Option("--output", "-o", help="A file, a folder (DIR/), or - for stdout. Default: in place."),
]


@app.callback(epilog=examples("tdnet encode photo.jpg -q 70", "tdnet decode photo.tdn -o back.png"))
def overview(version: Version = False) -> None:
    """TDNet, a learned image codec."""


@app.command(
    epilog=examples(
        "tdnet encode photo.jpg -q 70",
        "tdnet encode photo.png --size 50000 -o small.tdn",
        "tdnet encode library/ -o packed/ --skip-existing",
    )
)
def encode(
    sources: Sources,
    output: Output = None,
    quality: shared.Quality = None,
    group: shared.Group = None,
    bpp: Annotated[
        float | None, Option(metavar="B", help="At most this many bits a pixel.")
    ] = None,
    size: Annotated[int | None, Option(metavar="BYTES", help="At most this many bytes.")] = None,
    psnr: Annotated[float | None, Option(metavar="DB", help="At least this PSNR.")] = None,
    strip: Annotated[bool, Option("--strip", help="Leave out ICC, EXIF and XMP.")] = False,
    frame: shared.Frame = None,
    force: shared.Force = False,
    skip_existing: shared.SkipExisting = False,
    json: shared.Json = False,
    quiet: shared.Quiet = False,
    engine: shared.Engine = None,
    backend: shared.Backend = None,
    threads: shared.Threads = None,
    device: shared.Device = None,
    scheduler: shared.Scheduler = None,
    max_pixels: shared.MaxPixels = Limits.max_pixels,
    max_side: shared.MaxSide = Limits.max_side,
    max_metadata: shared.MaxMetadata = Limits.max_metadata,
) -> None:
    """Compress pictures to .tdn files."""
    rate = Rate(group, quality, bpp, size, psnr)
    convert(
        Encoding({**asdict(rate), "strip": strip, "frame": frame}),
        sources,
        output,
        CodecSettings(engine, threads, backend, device, Limits(max_pixels, max_side, max_metadata)),
        Habits(force, skip_existing, json, quiet, scheduler),
    )


@app.command(
    epilog=examples(
        "tdnet decode photo.tdn -o back.png",
        "tdnet decode photo.tdn --region 100,50,400,250 -o detail.png",
        "tdnet decode packed/ --preview -o thumbnails/",
    )
)
def decode(
    sources: Sources,
    output: Output = None,
    region: Annotated[
        str | None, Option(metavar="LEFT,TOP,RIGHT,BOTTOM", help="Decode only these pixels.")
    ] = None,
    preview: Annotated[bool, Option("--preview", help="Quickly, at 1/8 size.")] = False,
    force: shared.Force = False,
    skip_existing: shared.SkipExisting = False,
    json: shared.Json = False,
    quiet: shared.Quiet = False,
    engine: shared.Engine = None,
    backend: shared.Backend = None,
    threads: shared.Threads = None,
    device: shared.Device = None,
    scheduler: shared.Scheduler = None,
    max_pixels: shared.MaxPixels = Limits.max_pixels,
    max_side: shared.MaxSide = Limits.max_side,
    max_metadata: shared.MaxMetadata = Limits.max_metadata,
) -> None:
    """Restore pictures from .tdn files, as PNG unless the output's name says otherwise."""
    if preview and region:
        raise TDNetError("--preview shows the whole picture; drop it or --region.")
    convert(
        Decoding(None if region is None else _parse_region(region), preview),
        sources,
        output,
        CodecSettings(engine, threads, backend, device, Limits(max_pixels, max_side, max_metadata)),
        Habits(force, skip_existing, json, quiet, scheduler),
    )


def _parse_region(text: str) -> Region:
    try:
        left, top, right, bottom = map(int, text.split(","))
    except ValueError:
        raise TDNetError(f"--region {text} is not a box; give LEFT,TOP,RIGHT,BOTTOM.") from None
    return left, top, right, bottom


@app.command(epilog=examples("tdnet info photo.tdn", "tdnet info *.tdn --json"))
def info(
    sources: Annotated[list[str], Argument(metavar="FILES...", help="Files, or - for stdin.")],
    json: shared.Json = False,
    max_pixels: shared.MaxPixels = Limits.max_pixels,
    max_side: shared.MaxSide = Limits.max_side,
    max_metadata: shared.MaxMetadata = Limits.max_metadata,
) -> None:
    """Check .tdn files and show their headers. No model is loaded."""
    limits = Limits(max_pixels, max_side, max_metadata)
    failed = False
    for source in sources:
        try:
            found = tdnet.info(read_input(source), limits=limits)
        except TDNetError as error:
            tell(f"error: {source}: {error}")
            failed = True
        else:
            say(to_json({"file": source, **asdict(found)}) if json else _describe(source, found))
    raise typer.Exit(failed)


def _describe(source: str, found: tdnet.Info) -> str:
    ranks = f"group {found.group} (ranks {found.ranks}, M = {found.chunks})"
    return (
        f"{source}: {found.width}x{found.height} {found.mode}, {found.size:,} bytes, "
        f"{found.bpp:.4f} bpp, {ranks if found.group else 'full rank'}, step {found.step:.4f}, "
        f"{found.tiles} tiles, metadata: {' '.join(found.metadata) or 'none'}, "
        f"model {found.model_id}, format version {found.version}"
    )


@app.command(epilog=examples("tdnet doctor", "tdnet doctor --engine engine/ --device 1"))
def doctor(engine: shared.Engine = None, device: shared.Device = None) -> None:
    """Show which backends work here, and the cure for each that does not."""
    from tdnet.commands.doctor import examine

    raise typer.Exit(not examine(engine, device))


def main() -> None:
    run_app(app)
