"""The `tdnet-bench` command."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from tdnet.cli import options as shared
from tdnet.cli.app import examples, new_group, require_extra, run_app
from tdnet.cli.numbers import real, whole
from tdnet.coding.default_codec import CodecSettings
from tdnet.coding.effort import DEFAULT_EFFORT
from tdnet.errors import TDNetError
from tdnet.support.terminal import print_message
from tdnet_bench.journal import Journal
from tdnet_bench.peers import choose_peers
from tdnet_bench.samples import find_samples

app = new_group(
    "Benchmark TDNet beside other codecs. A run that is stopped resumes where it was.",
    examples("tdnet-bench rd kodak/ -o out", "tdnet-bench compare last-week/ out/"),
)

PARTS = ("stages", "throughput", "cold", "sizes", "endurance")
MEGAPIXELS = (0.1, 0.4, 2.4, 6.0, 24.0)

Data = Annotated[Path, shared.path_argument("DATA")]
Output = Annotated[Path, shared.output_folder("For JSON, plots and report.")]
Peers = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        help="jpeg, jpeg2000, webp, avif, heic, jpegxl or none; repeatable. Default: all.",
    ),
]


def _require_packages() -> None:
    require_extra("bench", "bjontegaard", "cv2", "jinja2", "matplotlib", "psutil")


def _finish(output: Path, result: dict[str, Any], crops: list[Any] | None = None) -> None:
    from tdnet_bench.report.folder import write_results
    from tdnet_bench.report.tables import show, tables_of

    write_results(output, result, crops)
    show(tables_of(result))
    print_message(f"wrote {output / 'report.html'}; backend {result['environment']['backend']}")


@app.command(
    epilog=examples(
        "tdnet-bench rd kodak/ -o out", "tdnet-bench rd photos/ --engine engine/ --peer avif"
    )
)
def rd(
    data: Data,
    output: Output = Path("out"),
    peer: Peers = None,
    engine: shared.Engine = None,
    backend: shared.Backend = None,
    device: shared.Device = None,
    threads: shared.Threads = None,
    crops: Annotated[int, whole(least=0, help="Pictures to show beside the peers.")] = 2,
    effort: shared.Effort = DEFAULT_EFFORT,
    group: Annotated[list[int] | None, whole(help="Only this group; repeatable.")] = None,
    psnr_only: Annotated[bool, shared.flag("--psnr-only", help="Skip the slow metrics.")] = False,
) -> None:
    """Measure rate and distortion from real files, on the pictures in the folder DATA."""
    _require_packages()
    from tdnet_bench.rd.crops import equal_size_crops
    from tdnet_bench.rd.curves import Choice, measure

    (peers, skipped), samples = choose_peers(peer or ()), find_samples(data)
    with CodecSettings(engine, threads, backend, device).open() as codec:
        journal = Journal(output / "rd.journal")
        result = measure(
            samples, codec, peers, Choice(effort, tuple(group or ()), psnr_only), journal
        ) | {"skipped": skipped}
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


@app.command(
    epilog=examples(
        "tdnet-bench latency kodak/ -o out",
        "tdnet-bench latency kodak/ --backend tensorrt --part stages",
    )
)
def latency(
    data: Data,
    output: Output = Path("out"),
    peer: Peers = None,
    engine: shared.Engine = None,
    backend: shared.Backend = None,
    device: shared.Device = None,
    threads: Annotated[int, whole(least=1, help="For TDNet; the peers get one.")] = 1,
    part: Annotated[
        list[str] | None, shared.choice(among=PARTS, help="Repeatable. Default: all.")
    ] = None,
    repeats: Annotated[int, whole(least=1, help="Timings of each picture.")] = 3,
    megapixels: Annotated[
        list[float] | None,
        real(least=0.001, most=268, help=f"Picture sizes; repeatable. Default: {MEGAPIXELS}."),
    ] = None,
    endurance: Annotated[int, whole(least=1, help="Pictures through one Codec.")] = 1000,
) -> None:
    """Measure latency, throughput and memory, on the pictures in the folder DATA."""
    _require_packages()
    from tdnet_bench.latency.parts import Scope, measure

    if unknown := set(part or ()) - set(PARTS):
        raise TDNetError(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}.")
    (peers, skipped), samples = choose_peers(peer or ()), find_samples(data)
    settings = CodecSettings(engine, threads, backend, device)
    settings.open().close()  # a refusal comes before any output
    journal = Journal(output / "latency.journal")
    scope = Scope(tuple(part or PARTS), repeats, tuple(megapixels or MEGAPIXELS), endurance)
    _finish(output, measure(samples, settings, peers, scope, journal) | {"skipped": skipped})
    journal.discard()


@app.command(epilog=examples("tdnet-bench compare baseline/ out/"))
def compare(
    before: Annotated[Path, shared.path_argument("A")],
    after: Annotated[Path, shared.path_argument("B")],
    rate_tolerance: Annotated[float, real(least=0, help="Per cent of BD-rate.")] = 0.5,
    speed_tolerance: Annotated[float, real(least=0, help="Per cent of a time ratio.")] = 15,
) -> int:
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
