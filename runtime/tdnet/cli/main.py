"""This module defines the `tdnet` command."""

import logging
import os
from dataclasses import asdict
from typing import Annotated

from tdnet.support.collector import loading

# Each command imports its own work, since help and `info` are twice as quick without NumPy.
with loading():
    import typer

    import tdnet
    from tdnet.bitstream.source import read_tdn
    from tdnet.cli import options as shared
    from tdnet.cli.app import examples, new_group, run_app
    from tdnet.cli.options import DEFAULT_EFFORT, flag, number
    from tdnet.cli.streams import opened_input
    from tdnet.errors import TDNetError
    from tdnet.limits import Limits
    from tdnet.model.catalogue import SEARCH_PATH, SHIPPED_FOLDER, folder_of
    from tdnet.support.terminal import print_message, print_result, to_json

app = new_group(
    "TDNet, a learned image codec.",
    examples("tdnet encode photo.jpg -q 70", "tdnet decode photo.tdn -o back.png"),
)

Sources = Annotated[list[str], typer.Argument(metavar="FILES...", hidden=True)]
Output = Annotated[
    str | None,
    typer.Option(
        "--output",
        "-o",
        metavar="PATH",
        help="A file, a folder (DIR/), or - for stdout. Default: in place.",
    ),
]
Exclude = Annotated[
    list[str] | None,
    typer.Option(
        metavar="PATTERN", help="Pass over these files or folders, such as '*.gif'. Repeatable."
    ),
]
SkipExisting = Annotated[
    bool, flag("--skip-existing", help="Leave existing output alone, to resume a job.")
]
KeepTimes = Annotated[bool, flag("--keep-times", help="Give each output the times of its input.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]


@app.command(
    epilog=examples(
        "tdnet encode photo.jpg -q 70",
        "tdnet encode photo.png --size 50000 -o small.tdn",
        "tdnet encode drawing.png --lossless",
        "tdnet encode library/ -o packed/ --skip-existing",
        "tdnet encode photos/ -o site/1600/ --fit 1600 --exclude drafts --exclude '*.gif'",
    )
)
def encode(
    sources: Sources,
    quality: shared.Quality = None,
    group: shared.Group = None,
    bpp: Annotated[
        float | None, number(metavar="B", help="At most this many bits a pixel.")
    ] = None,
    size: Annotated[int | None, number(metavar="BYTES", help="At most this many bytes.")] = None,
    psnr: Annotated[float | None, number(metavar="DB", help="At least this PSNR.")] = None,
    lossless: Annotated[bool, flag("--lossless", help="Keep every pixel exactly.")] = False,
    alpha_quality: Annotated[
        float | None,
        number(metavar="Q", help="0 to 100, for photographic alpha. Default: lossless."),
    ] = None,
    tune: shared.Tune = None,
    effort: shared.Effort = DEFAULT_EFFORT,
    strip: Annotated[
        bool, flag("--strip", help="Leave out all metadata but a profile that the colours need.")
    ] = False,
    strip_gps: Annotated[
        bool, flag("--strip-gps", help="Leave out where the picture was taken.")
    ] = False,
    frame: shared.Frame = None,
    fit: Annotated[
        int | None, number(least=1, metavar="PIXELS", help="Shrink to this longer side, if larger.")
    ] = None,
    exclude: Exclude = None,
    output: Output = None,
    force: shared.Force = False,
    skip_existing: SkipExisting = False,
    keep_times: KeepTimes = False,
    json: shared.Json = False,
    quiet: shared.Quiet = False,
    engine: shared.Engine = None,
    backend: shared.Backend = None,
    threads: shared.Threads = None,
    device: shared.Devices = None,
    scheduler: Scheduler = None,
    max_pixels: shared.MaxPixels = Limits.max_pixels,
    max_side: shared.MaxSide = Limits.max_side,
    max_metadata: shared.MaxMetadata = Limits.max_metadata,
) -> int:
    """Compress pictures to .tdn files. FILES are files, folders, or - for stdin."""
    with loading():
        from tdnet.batch.conversion import Encoding
        from tdnet.batch.planning import OutputPolicy
        from tdnet.cli.convert import Reporting, convert
        from tdnet.default_codec import CodecSettings
        from tdnet.encoding.rate.target import RateTarget

    target = RateTarget(group, quality, bpp, size, psnr, lossless)
    options = {**asdict(target), "alpha_quality": alpha_quality, "tune": tune, "effort": effort}
    options |= {"strip": strip, "strip_gps": strip_gps, "frame": frame}
    return convert(
        Encoding(options, fit),
        sources,
        exclude or (),
        output,
        CodecSettings(engine, threads, backend, device, Limits(max_pixels, max_side, max_metadata)),
        OutputPolicy(force, skip_existing, keep_times),
        Reporting(json, quiet),
        scheduler,
    )


@app.command(
    epilog=examples(
        "tdnet decode photo.tdn -o back.png",
        "tdnet decode photo.tdn --region 100,50,400,250 -o detail.png",
        "tdnet decode packed/ --preview -o thumbnails/",
        "tdnet decode packed/ --format jpg --quality 80 -o site/",
        "head -c 20000 photo.tdn | tdnet decode - --partial -o soft.png",
    )
)
def decode(
    sources: Sources,
    region: Annotated[
        str | None, typer.Option(metavar="LEFT,TOP,RIGHT,BOTTOM", help="Decode only these pixels.")
    ] = None,
    reduce: Annotated[int, number(metavar="2|4|8", help="Divide the sides by this.")] = 1,
    preview: Annotated[bool, flag("--preview", help="Roughly and quickly, at 1/8 size.")] = False,
    partial: Annotated[
        bool, flag("--partial", help="Show what a file that is cut short holds, unchecked.")
    ] = False,
    format: Annotated[
        str | None,
        shared.choice(among=("png", "jpg", "webp", "avif", "tif"), help="Or another suffix."),
    ] = None,
    quality: Annotated[
        int | None,
        number("--quality", "-q", metavar="0..100", help="Of a JPEG, WebP, AVIF, HEIC or JPEG XL."),
    ] = None,
    exclude: Exclude = None,
    output: Output = None,
    force: shared.Force = False,
    skip_existing: SkipExisting = False,
    keep_times: KeepTimes = False,
    json: shared.Json = False,
    quiet: shared.Quiet = False,
    engine: shared.Engine = None,
    backend: shared.Backend = None,
    threads: shared.Threads = None,
    device: shared.Devices = None,
    scheduler: Scheduler = None,
    max_pixels: shared.MaxPixels = Limits.max_pixels,
    max_side: shared.MaxSide = Limits.max_side,
    max_metadata: shared.MaxMetadata = Limits.max_metadata,
) -> int:
    """Restore pictures from .tdn files, as PNG or TIFF unless --format or -o says otherwise.

    FILES are files, folders, or - for stdin. Each names its model, which is looked for in
    --engine, in the folders that TDNET_MODELS lists, and in the package.
    """
    with loading():
        from tdnet.batch.conversion import Decoding
        from tdnet.batch.planning import OutputPolicy
        from tdnet.cli.convert import Reporting, convert
        from tdnet.default_codec import CodecSettings

    if preview and (region or reduce != 1):
        other = "--region" if region else "--reduce"
        raise TDNetError(f"--preview shows the whole picture at 1/8 size; drop it or {other}.")
    box = None if region is None else _parse_region(region)
    return convert(
        Decoding(box, preview, reduce, partial, format, quality),
        sources,
        exclude or (),
        output,
        CodecSettings(engine, threads, backend, device, Limits(max_pixels, max_side, max_metadata)),
        OutputPolicy(force, skip_existing, keep_times),
        Reporting(json, quiet),
        scheduler,
    )


def _parse_region(text: str) -> tuple[int, int, int, int]:
    try:
        left, top, right, bottom = map(int, text.split(","))
    except ValueError:
        raise TDNetError(f"--region {text} is not a box; give LEFT,TOP,RIGHT,BOTTOM.") from None
    return left, top, right, bottom


@app.command(epilog=examples("tdnet info photo.tdn", "tdnet info *.tdn --json"))
def info(
    sources: Sources,
    json: shared.Json = False,
    max_pixels: shared.MaxPixels = Limits.max_pixels,
    max_side: shared.MaxSide = Limits.max_side,
    max_metadata: shared.MaxMetadata = Limits.max_metadata,
) -> int:
    """Check .tdn files, or - for stdin, and show their headers and where their models are."""
    limits = Limits(max_pixels, max_side, max_metadata)
    failed = False
    for source in sources:
        try:
            with opened_input(source) as file:
                found = tdnet.info(read_tdn(file), limits=limits)
        except TDNetError as error:
            print_message(f"error: {source}: {error}")
            failed = True
        else:
            folder = folder_of(found.model_id)
            facts = {"file": source, **asdict(found), "model_folder": folder}
            print_result(to_json(facts) if json else _describe(source, found, folder))
    return int(failed)


def _describe(source: str, found: "tdnet.Info", folder: str | None) -> str:
    where = folder or f"not shipped or in {SEARCH_PATH}"
    where = "shipped" if where.startswith(SHIPPED_FOLDER) else where
    ranks = f"group {found.group} (ranks {found.ranks}, M = {found.chunks})"
    learned = f"{ranks if found.group else 'full rank'}, step {found.step:.4f}, {found.tiles} tiles"
    learned += ", colour factor" if found.colour_factor else ""
    deep = f" {found.bits}-bit {found.dtype} from {found.range[0]:g} to {found.range[1]:g}"
    deep = deep + (f", {found.hdr} HDR" if found.hdr else "") if found.version > 2 else ""
    exact = f"{100 * found.exact:.1f} % exact{', lossless' if found.lossless else ''}"
    return (
        f"{source}: {found.width}x{found.height} {found.mode}{deep}, {found.size:,} bytes, "
        f"{found.bpp:.4f} bpp, {learned if found.tiles else 'no learned layer'}, {exact}, "
        f"metadata: {' '.join(found.metadata) or 'none'}, "
        f"model {found.model_id} ({where}), format version {found.version}"
    )


@app.command(epilog=examples("tdnet doctor", "tdnet doctor --engine engine/ --device 1"))
def doctor(engine: shared.Engine = None, device: shared.Device = None) -> int:
    """Show which models are found and which backends work here, and the cure for the rest."""
    from tdnet.cli.doctor import examine

    return int(not examine(engine, device))


def main() -> None:
    logging.disable()  # what Pillow and Dask would log reaches the user as our one line
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tiles are the unit of parallel work
    run_app(app, leave_at_once=True)
