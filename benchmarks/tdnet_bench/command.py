"""The `tdnet-bench` command."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from tdnet.commands import options as shared
from tdnet.commands.terminal import Version, examples, new_app, require_extra, run_app, tell
from tdnet.default_codec import CodecSettings
from tdnet.errors import TDNetError
from tdnet_bench.inputs import find_samples
from tdnet_bench.journal import Journal
from tdnet_bench.peers import choose_peers

app = new_app()

PARTS = ("stages", "throughput", "cold", "sizes", "endurance")
MEGAPIXELS = (0.1, 0.4, 2.4, 6.0, 24.0)

Data = Annotated[Path, Argument(help="A folder of pictures.")]
Output = Annotated[
    Path, Option("--output", "-o", metavar="DIR", help="For JSON, plots and report.")
]
Peers = Annotated[
    list[str] | None,
    Option(
        "--peer",
        metavar="NAME",
        help="jpeg, jpeg2000, webp, avif, heic, jpegxl or none; repeatable. Default: all.",
    ),
]


@app.callback(
    epilog=examples("tdnet-bench rd kodak/ -o out", "tdnet-bench compare last-week/ out/")
)
def overview(version: Version = False) -> None:
    """Benchmark TDNet beside other codecs. A run that is stopped resumes where it was."""


def _require_packages() -> None:
    require_extra("bench", "bjontegaard", "cv2", "jinja2", "matplotlib", "psutil")


def _finish(output: Path, result: dict[str, Any], crops: list[Any] | None = None) -> None:
    from tdnet_bench.report import write_results
    from tdnet_bench.tables import show, tables_of

    write_results(output, result, crops)
    show(tables_of(result))
    tell(f"wrote {output / 'report.html'}; backend {result['environment']['backend']}")


@app.command(
    epilog=examples(
        "tdnet-bench rd kodak/ -o out", "tdnet-bench rd photos/ --engine engine/ --peer avif"
    )
)
def rd(
    data: Data,
    output: Output = Path("out"),
    peer: Peers = None,
    crops: Annotated[
        int, Option(min=0, metavar="N", help="Pictures to show beside the peers.")
    ] = 2,
    engine: shared.Engine = None,
    backend: shared.Backend = None,
    threads: shared.Threads = None,
    device: shared.Device = None,
) -> None:
    """Measure rate and distortion from real files."""
    _require_packages()
    from tdnet_bench.crops import equal_size_crops
    from tdnet_bench.rate_distortion import measure

    (peers, skipped), samples = choose_peers(peer), find_samples(data)
    with CodecSettings(engine, threads, backend, device).open() as codec:
        journal = Journal(output / "rd.journal")
        result = measure(samples, codec, peers, journal) | {"skipped": skipped}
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
    part: Annotated[
        list[str] | None,
        Option(metavar="NAME", help=f"{', '.join(PARTS)}; repeatable. Default: all."),
    ] = None,
    repeats: Annotated[int, Option(min=1, metavar="N", help="Timings of each picture.")] = 3,
    megapixels: Annotated[
        list[float] | None,
        Option(min=0.001, max=268, metavar="MP", help="Repeatable. Default: 0.1 to 24."),
    ] = None,
    endurance: Annotated[
        int, Option(min=1, metavar="N", help="Pictures through one Codec.")
    ] = 1000,
    engine: shared.Engine = None,
    backend: shared.Backend = None,
    threads: Annotated[int, Option(min=1, metavar="N", help="For TDNet; the peers get one.")] = 1,
    device: shared.Device = None,
) -> None:
    """Measure latency, throughput and memory."""
    _require_packages()
    from tdnet_bench.speed import Scope, measure

    if unknown := set(part or ()) - set(PARTS):
        raise TDNetError(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}.")
    (peers, skipped), samples = choose_peers(peer), find_samples(data)
    settings = CodecSettings(engine, threads, backend, device)
    settings.open().close()  # a refusal comes before any output
    journal = Journal(output / "latency.journal")
    scope = Scope(part or PARTS, repeats, megapixels or MEGAPIXELS, endurance)
    _finish(output, measure(samples, settings, peers, scope, journal) | {"skipped": skipped})
    journal.discard()


@app.command(epilog=examples("tdnet-bench compare baseline/ out/"))
def compare(
    before: Annotated[
        Path, Argument(metavar="A", help="The baseline: an output folder or its JSON.")
    ],
    after: Annotated[Path, Argument(metavar="B", help="The new result.")],
    rate_tolerance: Annotated[float, Option(min=0, metavar="PERCENT", help="Of BD-rate.")] = 0.5,
    speed_tolerance: Annotated[
        float, Option(min=0, metavar="PERCENT", help="Of a time ratio.")
    ] = 15,
) -> None:
    """Exit with 1 if B needs more bits than A, or is slower relative to the peers."""
    _require_packages()
    from tdnet_bench.compare import compare as find_changes
    from tdnet_bench.tables import show, table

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
    raise typer.Exit(any(change.regressed for change in changes))


def main() -> None:
    run_app(app)
