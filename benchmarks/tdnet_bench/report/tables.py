"""Results as tables of text, for the terminal and the report alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from tdnet.support.terminal import printable
from tdnet_bench.metrics.measures import MEASURES
from tdnet_bench.rd.curves import against_strongest

_LATENCY_TITLES = {
    "throughput": "Throughput, megapixels a second",
    "steady": "Under steady load, on all cores",
    "cold": "Cold start, seconds",
    "pillow": "A new process that opens one file through Pillow, seconds",
    "calls": "Each call's processor time, over that of the same job with AVIF",
    "sizes": "By picture size",
    "endurance": "Memory over many pictures",
    "batches": "Decoding batches, from files on the host to pixels on each codec's device",
    "encoding": "Encoding batches, from pixels on the host to files there",
    "single": "One picture at a time, on the GPU and on all cores",
    "crops": "Random resized crops on one core",
}


class Table(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]


def table(title: str, records: Sequence[dict[str, Any]]) -> Table:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.4g}" if abs(value) < 1000 else f"{value:.0f}"
        return "-" if value is None else printable(value)

    columns = list(dict.fromkeys(name for record in records for name in record))
    rows = [[cell(record.get(name)) for name in columns] for record in records]
    return Table(
        title, [MEASURES[name].title if name in MEASURES else name for name in columns], rows
    )


def tables_of(result: dict[str, Any]) -> list[Table]:
    makers = {
        "rd": _rd_tables,
        "latency": _latency_tables,
        "screens": _screens_tables,
        "hdr": _hdr_tables,
    }
    found = makers[result["kind"]](result)
    found.append(_pairs("Skipped", result["skipped"], "why"))
    return [entry for entry in found if entry.rows]


def _pairs(title: str, values: dict[str, Any], heading: str = "value") -> Table:
    return table(title, [{"": name, heading: value} for name, value in values.items()])


def _rd_tables(result: dict[str, Any]) -> list[Table]:
    measured = {name: curve for name, curve in result["curves"].items() if not curve["published"]}
    points = [
        {"codec": name} | {key: value for key, value in point.items() if value is not None}
        for name, curve in measured.items()
        for point in curve["points"]
    ]
    strongest = against_strongest(result["bd_rates"], result["curves"])
    comparisons: dict[tuple[str, str], dict[str, str]] = {}
    for entry in result["bd_rates"]:
        names = {"curve": entry["test"], "against": entry["anchor"]}
        row = comparisons.setdefault((entry["test"], entry["anchor"]), names)
        row[entry["metric"]] = _bd_rate_cell(entry) + (" *" if entry in strongest else "")
    headlines = [
        {
            "curve": entry["test"],
            "measure": MEASURES[entry["metric"]].title,
            "strongest peer": entry["anchor"],
            "BD-rate (overlap)": _bd_rate_cell(entry),
        }
        for entry in strongest
    ]
    return [
        table(f"Means over {result['pictures']} pictures", points),
        table(
            "BD-rate (overlap of the quality ranges); negative is smaller, * the strongest peer",
            list(comparisons.values()),
        ),
        table("Against the strongest peer that was run, for each measure", headlines),
    ]


def _bd_rate_cell(entry: dict[str, Any]) -> str:
    return f"{entry['percent']:+.1f} % ({entry['overlap']:.0%})"


def _latency_tables(result: dict[str, Any]) -> list[Table]:
    stages = [
        {"operation": operation, "stage": stage, **summary}
        for operation, by_stage in result.get("stages", {}).items()
        for stage, summary in by_stage.items()
    ]
    return [
        table(f"Warm latency in ms; TDNet's threads: {result['threads']}, the peers': 1", stages),
        _pairs("The files that were timed", result.get("bpp", {}), "bpp"),
        _pairs("Time ratios; lower is better", result.get("ratios", {})),
        _pairs("Efficiency", result.get("efficiency", {})),
        *(table(title, result.get(part, [])) for part, title in _LATENCY_TITLES.items()),
    ]


def _screens_tables(result: dict[str, Any]) -> list[Table]:
    def ratios(kind: str) -> list[dict[str, Any]]:
        return [{"": name, **values} for name, values in result[kind].items()]

    return [
        table(f"Ratios of bytes over {result['pictures']} pictures", ratios("sizes")),
        _pairs("Mean SSIMULACRA 2 of the default files", result["scores"]),
        table("Ratios of processor time", ratios("times")),
    ]


def _hdr_tables(result: dict[str, Any]) -> list[Table]:
    each = [{k: v for k, v in row.items() if "points" not in k} for row in result["per_picture"]]
    title = "Per cent more bytes than 10-bit AVIF"
    return [table(f"{title}, on average", result["means"]), table(title, each)]


def show(tables: Sequence[Table]) -> None:
    console = Console()
    for title, columns, rows in tables:
        drawn = RichTable(*columns, box=None, header_style="underline")
        for row in rows:
            drawn.add_row(*map(Text, row))
        console.print(Text(f"\n{title}", style="bold"), drawn, sep="\n")
