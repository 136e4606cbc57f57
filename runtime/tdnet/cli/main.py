"""The `tdnet` command."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from click import argument, option

import tdnet
from tdnet.batch.conversion import Conversion, Decoding, Encoding
from tdnet.cli import options as shared
from tdnet.cli.app import command, command_group, run_app
from tdnet.cli.convert import Habits, convert, read_input
from tdnet.coding.decoding import Region
from tdnet.coding.rate_target import RateTarget
from tdnet.errors import TDNetError
from tdnet.support.terminal import print_message, print_result, to_json

app = command_group(
    "TDNet, a learned image codec.",
    "tdnet encode photo.jpg -q 70",
    "tdnet decode photo.tdn -o back.png",
)

_sources = argument("sources", nargs=-1, required=True, metavar="FILES...")
_conversion_options = shared.together(
    _sources,
    option("--output", "-o", help="A file, a folder (DIR/), or - for stdout. Default: in place."),
    shared.force,
    shared.flag("--skip-existing", help="Leave existing output alone, to resume a job."),
    shared.json,
    shared.quiet,
    shared.engine,
    shared.machine,
    option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."),
    shared.limits,
)


def _convert(conversion: Conversion, given: dict[str, Any]) -> int:
    habits = Habits(**{name: given[name] for name in Habits._fields})
    return convert(conversion, given["sources"], given["output"], shared.settings_of(given), habits)


@command(
    "tdnet encode photo.jpg -q 70",
    "tdnet encode photo.png --size 50000 -o small.tdn",
    "tdnet encode library/ -o packed/ --skip-existing",
    under=app,
)
@shared.rate
@option("--bpp", type=float, metavar="B", help="At most this many bits a pixel.")
@option("--size", type=int, metavar="BYTES", help="At most this many bytes.")
@option("--psnr", type=float, metavar="DB", help="At least this PSNR.")
@shared.effort
@shared.flag("--strip", help="Leave out ICC, EXIF and XMP.")
@shared.frame
@_conversion_options
def encode(effort: int, strip: bool, frame: int | None, **given: Any) -> int:
    """Compress pictures to .tdn files. FILES are files, folders, or - for stdin."""
    rate = RateTarget(**{field.name: given[field.name] for field in fields(RateTarget)})
    options = {**asdict(rate), "effort": effort, "strip": strip, "frame": frame}
    return _convert(Encoding(options), given)


@command(
    "tdnet decode photo.tdn -o back.png",
    "tdnet decode photo.tdn --region 100,50,400,250 -o detail.png",
    "tdnet decode packed/ --preview -o thumbnails/",
    under=app,
)
@option("--region", metavar="LEFT,TOP,RIGHT,BOTTOM", help="Decode only these pixels.")
@shared.flag("--preview", help="Quickly, at 1/8 size.")
@_conversion_options
def decode(region: str | None, preview: bool, **given: Any) -> int:
    """Restore pictures from .tdn files, as PNG unless the output's name says otherwise.

    FILES are files, folders, or - for stdin.
    """
    if preview and region:
        raise TDNetError("--preview shows the whole picture; drop it or --region.")
    return _convert(Decoding(None if region is None else _parse_region(region), preview), given)


def _parse_region(text: str) -> Region:
    try:
        left, top, right, bottom = map(int, text.split(","))
    except ValueError:
        raise TDNetError(f"--region {text} is not a box; give LEFT,TOP,RIGHT,BOTTOM.") from None
    return left, top, right, bottom


@command("tdnet info photo.tdn", "tdnet info *.tdn --json", under=app)
@_sources
@shared.json
@shared.limits
def info(sources: tuple[str, ...], json: bool, **given: Any) -> int:
    """Check .tdn files, or - for stdin, and show their headers. No model is loaded."""
    limits = shared.limits_of(given)
    failed = False
    for source in sources:
        try:
            found = tdnet.info(read_input(source), limits=limits)
        except TDNetError as error:
            print_message(f"error: {source}: {error}")
            failed = True
        else:
            print_result(
                to_json({"file": source, **asdict(found)}) if json else _describe(source, found)
            )
    return int(failed)


def _describe(source: str, found: tdnet.Info) -> str:
    ranks = f"group {found.group} (ranks {found.ranks}, M = {found.chunks})"
    return (
        f"{source}: {found.width}x{found.height} {found.mode}, {found.size:,} bytes, "
        f"{found.bpp:.4f} bpp, {ranks if found.group else 'full rank'}, step {found.step:.4f}, "
        f"{found.tiles} tiles, metadata: {' '.join(found.metadata) or 'none'}, "
        f"model {found.model_id}, format version {found.version}"
    )


@command("tdnet doctor", "tdnet doctor --engine engine/ --device 1", under=app)
@shared.engine
@shared.device
def doctor(engine: Path | None, device: int | None) -> int:
    """Show which backends work here, and the cure for each that does not."""
    from tdnet.cli.doctor import examine

    return int(not examine(engine, device))


def main() -> None:
    run_app(app, leave_at_once=True)
