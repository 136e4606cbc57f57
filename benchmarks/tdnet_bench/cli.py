"""The `tdnet-bench` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tdnet.cli import options as shared
from tdnet.cli.app import examples, new_group, require_extra, run_app
from tdnet.cli.options import number
from tdnet.cli.run import Backend, Checkpoint
from tdnet.default_codec import CodecSettings
from tdnet.encoding.effort import DEFAULT_EFFORT
from tdnet.errors import TDNetError
from tdnet.learned.choice import with_checkpoint
from tdnet.model.catalogue import TUNES
from tdnet.support.terminal import print_message
from tdnet_bench.journal import Journal
from tdnet_bench.latency.plan import MEGAPIXELS, PARTS, LatencyPlan
from tdnet_bench.peers import PEERS, choose_peers, option_name
from tdnet_bench.samples import find_samples, load_rgb

app = new_group(
    "Benchmark TDNet beside other codecs. A run that is stopped resumes where it was.",
    examples("tdnet-bench rd kodak/ -o out", "tdnet-bench compare last-week/ out/"),
)

_PEER_NAMES = [option_name(peer.name) for peer in PEERS]

Data = Annotated[Path, shared.path_argument("DATA")]
Output = Annotated[Path, shared.output_folder("For JSON, plots and report.")]
Peers = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        autocompletion=lambda: _PEER_NAMES,
        help=f"{', '.join(_PEER_NAMES)} or none; repeatable. Default: all.",
    ),
]


def _require_packages() -> None:
    require_extra("bench", "bjontegaard", "cv2", "jinja2", "matplotlib", "psutil", "pynvml")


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
    tune: shared.Tune = None,
    backend: Backend = None,
    ckpt: Checkpoint = None,
    device: shared.Devices = None,
    threads: shared.Threads = None,
    crops: Annotated[int, number(least=0, help="Pictures to show beside the peers.")] = 2,
    effort: shared.Effort = DEFAULT_EFFORT,
    group: Annotated[list[int] | None, number(help="Only this group; repeatable.")] = None,
    measure: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="psnr, ms-ssim, ssimulacra2, butteraugli, cvvdp, resnet or all; repeatable. "
            "Default: the first four.",
        ),
    ] = None,
    psnr_only: Annotated[bool, shared.flag("--psnr-only", help="As --measure psnr.")] = False,
) -> None:
    """Measure rate and distortion from real files, on the pictures in the folder DATA.

    The peers' scores are kept in the output folder, so a second run there measures only TDNet.
    """
    _require_packages()
    from tdnet_bench.environment import environment
    from tdnet_bench.metrics.measures import choose_measures
    from tdnet_bench.rd.contenders import OwnFiles, own_contenders
    from tdnet_bench.rd.crops import equal_size_crops, spread_evenly
    from tdnet_bench.rd.curves import measure_curves
    from tdnet_bench.rd.points import Contender

    names = list(measure or ()) + (["psnr"] if psnr_only else [])
    measures, skipped_measures = choose_measures(names)
    (peers, skipped_peers), samples = choose_peers(peer or ()), find_samples(data)
    files = OwnFiles(tune, effort, tuple(group or ()))
    with CodecSettings(engine, threads, with_checkpoint(backend, ckpt), device).open() as codec:
        result: dict[str, Any] = {"kind": "rd", "environment": environment(codec, tune)}
        journal, peer_journal = Journal(output / "rd.journal"), Journal(output / "peers.journal")
        contenders = own_contenders(codec, files, journal)
        contenders += [Contender.of_peer(peer, peer_journal) for peer in peers]
        result |= measure_curves(samples, contenders, measures)
        result["skipped"] = skipped_peers | skipped_measures
        views = [
            row
            for sample in spread_evenly(samples, crops)
            for row in equal_size_crops(sample, codec, files, peers, peer_journal)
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
    tune: shared.Tune = None,
    backend: Backend = None,
    ckpt: Checkpoint = None,
    device: shared.Devices = None,
    threads: Annotated[int, number(least=1, help="For TDNet; the peers get one.")] = 1,
    part: Annotated[
        list[str] | None, shared.choice(among=PARTS, help="Repeatable. Default: all.")
    ] = None,
    repeats: Annotated[int, number(least=1, help="Rounds of timings on each picture.")] = 1,
    megapixels: Annotated[
        list[float] | None,
        number(least=0.001, most=268, help=f"Picture sizes; repeatable. Default: {MEGAPIXELS}."),
    ] = None,
    endurance: Annotated[int, number(least=1, help="Pictures through one Codec.")] = 1000,
    seconds: Annotated[float, number(least=0, help="Of steady load, each way.")] = 3,
    largest_batch: Annotated[int, number(least=1, help="Where the curves of batches end.")] = 4096,
) -> None:
    """Measure latency, throughput and memory, on the pictures in the folder DATA."""
    _require_packages()
    from tdnet_bench.latency.parts import measure_latency

    if unknown := set(part or ()) - set(PARTS):
        raise TDNetError(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}.")
    (peers, skipped), samples = choose_peers(peer or ()), find_samples(data)
    settings = CodecSettings(engine, threads, with_checkpoint(backend, ckpt), device)
    with settings.open() as codec:  # a refusal comes before any output
        codec.models.for_encoding(tune)
    journal = Journal(output / "latency.journal")
    plan = LatencyPlan(
        part or PARTS, tune, repeats, megapixels or MEGAPIXELS, endurance, seconds, largest_batch
    )
    result = measure_latency(samples, settings, peers, plan, journal)
    _finish(output, result | {"skipped": skipped | result["skipped"]})
    journal.discard()


@app.command(epilog=examples("tdnet-bench screens screenshots/ --photo photo.png -o out"))
def screens(
    data: Data,
    output: Output = Path("out"),
    photo: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A photograph to time decoding against.")
    ] = None,
    engine: shared.Engine = None,
    tune: shared.Tune = None,
    backend: Backend = None,
    ckpt: Checkpoint = None,
    device: shared.Devices = None,
) -> None:
    """Measure the exact layer against AVIF, PNG and lossless WebP, on the pictures in DATA."""
    _require_packages()
    from tdnet_bench.environment import environment
    from tdnet_bench.screens import measure_screens

    samples, photograph = find_samples(data), None if photo is None else load_rgb(photo)
    with CodecSettings(engine, 1, with_checkpoint(backend, ckpt), device).open() as codec:
        result: dict[str, Any] = {"kind": "screens", "environment": environment(codec, tune)}
        journals = Journal(output / "screens.journal"), Journal(output / "peers.journal")
        result |= measure_screens(samples, codec, tune, photograph, journals)
    _finish(output, result)
    journals[0].discard()


@app.command(epilog=examples("tdnet-bench hdr exr/ -o out"))
def hdr(
    data: Data,
    output: Output = Path("out"),
    engine: shared.Engine = None,
    backend: Backend = None,
    ckpt: Checkpoint = None,
    device: shared.Devices = None,
) -> None:
    """Measure each tune against 10-bit AVIF, on the OpenEXR pictures in DATA as PQ."""
    _require_packages()
    require_extra("bench,train", "OpenEXR", "torch")
    from tdnet_bench.environment import environment
    from tdnet_bench.hdr import measure_hdr

    tunes: list[str | None] = [None] if engine or ckpt else [*TUNES]
    with CodecSettings(engine, None, with_checkpoint(backend, ckpt), device).open() as codec:
        result = {"kind": "hdr", "environment": environment(codec, None), "skipped": {}}
        result |= measure_hdr(data, codec, tunes, Journal(output / "peers.journal"))
    _finish(output, result)


@app.command(epilog=examples("tdnet-bench compare baseline/ out/"))
def compare(
    before: Annotated[Path, shared.path_argument("A")],
    after: Annotated[Path, shared.path_argument("B")],
    rate_tolerance: Annotated[float, number(least=0, help="Per cent of BD-rate.")] = 0.5,
    speed_tolerance: Annotated[float, number(least=0, help="Per cent of a time ratio.")] = 15,
    range_tolerance: Annotated[float, number(least=0, help="Per cent of a curve's range.")] = 5,
    time_tolerance: Annotated[
        float, number(least=0, help="Per cent of a plain time, which varies more than a ratio.")
    ] = 50,
    memory_tolerance: Annotated[float, number(least=0, help="Per cent of memory.")] = 15,
) -> int:
    """Exit with 1 if B is worse than A in any figure: bits, range, time or memory.

    Each is an output folder or its JSON.
    """
    _require_packages()
    from tdnet_bench.report.compare import Tolerances, find_changes
    from tdnet_bench.report.tables import show, table

    tolerances = Tolerances(
        rate_tolerance, range_tolerance, speed_tolerance, time_tolerance, memory_tolerance
    )
    changes = find_changes(before, after, tolerances)
    rows = [
        {
            "measure": change.measure,
            "change": None if change.percent is None else f"{change.percent:+.1f} %",
            "verdict": change.verdict,
        }
        for change in changes
    ]
    show([table("B against A; positive is worse", rows)])
    return int(any(change.regressed for change in changes))


def main() -> None:
    run_app(app)
