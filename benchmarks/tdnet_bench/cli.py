"""The `tdnet-bench` command."""

from functools import partial
from pathlib import Path
from typing import Any

from click import argument, option

from tdnet.cli import options as shared
from tdnet.cli.app import command, command_group, require_extra, run_app
from tdnet.cli.options import Real, Whole
from tdnet.errors import TDNetError
from tdnet.support.terminal import print_message
from tdnet_bench.journal import Journal
from tdnet_bench.peers import choose_peers
from tdnet_bench.samples import find_samples

app = command_group(
    "Benchmark TDNet beside other codecs. A run that is stopped resumes where it was.",
    "tdnet-bench rd kodak/ -o out",
    "tdnet-bench compare last-week/ out/",
)

PARTS = ("stages", "throughput", "cold", "sizes", "endurance")
MEGAPIXELS = (0.1, 0.4, 2.4, 6.0, 24.0)

_common_options = shared.together(
    argument("data", type=Path),
    shared.folder("out", help="For JSON, plots and report."),
    option(
        "--peer",
        multiple=True,
        metavar="NAME",
        help="jpeg, jpeg2000, webp, avif, heic, jpegxl or none; repeatable. Default: all.",
    ),
    shared.engine,
    shared.backend,
    shared.device,
)


def _require_packages() -> None:
    require_extra("bench", "bjontegaard", "cv2", "jinja2", "matplotlib", "psutil")


def _finish(output: Path, result: dict[str, Any], crops: list[Any] | None = None) -> None:
    from tdnet_bench.report.folder import write_results
    from tdnet_bench.report.tables import show, tables_of

    write_results(output, result, crops)
    show(tables_of(result))
    print_message(f"wrote {output / 'report.html'}; backend {result['environment']['backend']}")


@command(
    "tdnet-bench rd kodak/ -o out", "tdnet-bench rd photos/ --engine engine/ --peer avif", under=app
)
@_common_options
@shared.threads
@option("--crops", type=Whole(0), default=2, help="Pictures to show beside the peers.")
@shared.effort
@option("--group", type=int, multiple=True, metavar="N", help="Only this group; repeatable.")
@shared.flag("--psnr-only", help="Skip the two slow metrics.")
def rd(
    data: Path,
    output: Path,
    peer: tuple[str, ...],
    crops: int,
    effort: int,
    group: tuple[int, ...],
    psnr_only: bool,
    **given: Any,
) -> None:
    """Measure rate and distortion from real files, on the pictures in the folder DATA."""
    _require_packages()
    from tdnet_bench.rd.crops import equal_size_crops
    from tdnet_bench.rd.curves import Choice, measure

    (peers, skipped), samples = choose_peers(peer), find_samples(data)
    with shared.settings_of(given).open() as codec:
        journal = Journal(output / "rd.journal")
        result = measure(samples, codec, peers, Choice(effort, group, psnr_only), journal) | {
            "skipped": skipped
        }
        shown = (
            samples[len(samples) // (2 * crops) :: max(len(samples) // crops, 1)][:crops]
            if crops
            else []
        )
        identity = (result["environment"], [peer.description for peer in peers])
        views = [
            journal.once((identity, s), partial(equal_size_crops, s, codec, peers)) for s in shown
        ]
    _finish(output, result, views)
    journal.discard()


@command(
    "tdnet-bench latency kodak/ -o out",
    "tdnet-bench latency kodak/ --backend tensorrt --part stages",
    under=app,
)
@_common_options
@option("--threads", type=Whole(1), default=1, help="For TDNet; the peers get one.")
@option("--part", multiple=True, help=f"{', '.join(PARTS)}; repeatable. Default: all.")
@option("--repeats", type=Whole(1), default=3, help="Timings of each picture.")
@option(
    "--megapixels",
    type=Real(0.001, 268),
    multiple=True,
    default=MEGAPIXELS,
    help="Picture sizes; repeatable.",
)
@option("--endurance", type=Whole(1), default=1000, help="Pictures through one Codec.")
def latency(
    data: Path,
    output: Path,
    peer: tuple[str, ...],
    part: tuple[str, ...],
    repeats: int,
    megapixels: tuple[float, ...],
    endurance: int,
    **given: Any,
) -> None:
    """Measure latency, throughput and memory, on the pictures in the folder DATA."""
    _require_packages()
    from tdnet_bench.latency.parts import Scope, measure

    if unknown := set(part) - set(PARTS):
        raise TDNetError(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}.")
    (peers, skipped), samples = choose_peers(peer), find_samples(data)
    settings = shared.settings_of(given)
    settings.open().close()  # a refusal comes before any output
    journal = Journal(output / "latency.journal")
    scope = Scope(part or PARTS, repeats, megapixels, endurance)
    _finish(output, measure(samples, settings, peers, scope, journal) | {"skipped": skipped})
    journal.discard()


@command("tdnet-bench compare baseline/ out/", under=app)
@argument("before", type=Path, metavar="A")
@argument("after", type=Path, metavar="B")
@option("--rate-tolerance", type=Real(0), default=0.5, help="Per cent of BD-rate.")
@option("--speed-tolerance", type=Real(0), default=15, help="Per cent of a time ratio.")
def compare(before: Path, after: Path, rate_tolerance: float, speed_tolerance: float) -> int:
    """Exit with 1 if B needs more bits than A, or is slower relative to the peers.

    Each is an output folder or its JSON.
    """
    _require_packages()
    from tdnet_bench.report.compare import compare as find_changes
    from tdnet_bench.report.tables import show, table

    changes = find_changes(before, after, rate_tolerance, speed_tolerance)
    rows = [
        {
            "measure": c.measure,
            "change": f"{c.percent:+.1f} %",
            "verdict": "REGRESSION" if c.regressed else "ok",
        }
        for c in changes
    ]
    show([table("B against A; positive is worse", rows)])
    return int(any(change.regressed for change in changes))


def main() -> None:
    run_app(app)
