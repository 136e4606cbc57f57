"""An output folder: the JSON results, their plots, and one self-contained HTML page."""

import base64
import json
from pathlib import Path
from typing import Any

from jinja2 import Environment

from tdnet.errors import TDNetError
from tdnet.support.files import read_bytes, write_atomically
from tdnet.support.terminal import printable, to_json
from tdnet_bench.report.plots import crop_sheets, plots_of
from tdnet_bench.report.tables import table, tables_of

KINDS = {
    "rd": "Rate and distortion",
    "latency": "Speed and memory",
    "screens": "Screenshots",
    "hdr": "HDR",
}
_CROPS = "crops.json"


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_bytes(path))
    except ValueError:
        raise TDNetError(f"{path} is not JSON; give a result from tdnet-bench.") from None


def write_results(folder: Path, result: dict[str, Any], crops: list[Any] | None = None) -> None:
    """The page also shows the other kinds of result that the folder has."""
    write_atomically(folder / f"{result['kind']}.json", _json_lines(result).encode())
    if crops is not None:
        write_atomically(folder / _CROPS, to_json(crops).encode())
        for name, png in crop_sheets(crops).items():
            write_atomically(folder / name, png)
    sections = []
    for kind, title in KINDS.items():
        if not (folder / f"{kind}.json").exists():
            continue
        stored = read_json(folder / f"{kind}.json")
        plots = plots_of(stored)
        for name, png in plots.items():
            write_atomically(folder / name, png)
        sections.append(
            {
                "title": title,
                "plots": {name: base64.b64encode(png).decode() for name, png in plots.items()},
                "crops": read_json(folder / _CROPS)
                if kind == "rd" and (folder / _CROPS).exists()
                else [],
                "tables": tables_of(stored),
                "details": _details(stored),
            }
        )
    environment = Environment(autoescape=True, trim_blocks=True)
    environment.filters["printable"] = printable
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    write_atomically(folder / "report.html", template.render(sections=sections).encode())


def _json_lines(result: dict[str, Any]) -> str:
    """One record a line, which keeps a committed result short and its changes readable."""

    def field(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n  " + ",\n  ".join(map(to_json, value)) + "\n ]"
        if isinstance(value, dict) and value:
            return (
                "{\n  "
                + ",\n  ".join(f"{to_json(k)}: {to_json(v)}" for k, v in value.items())
                + "\n }"
            )
        return to_json(value)

    return (
        "{\n"
        + ",\n".join(f" {to_json(key)}: {field(value)}" for key, value in result.items())
        + "\n}\n"
    )


def _details(result: dict[str, Any]) -> list[Any]:
    machine = dict(result["environment"])
    machine |= machine.pop("versions")
    sources = [
        {"curve": name, "settings or source": c["source"]}
        for name, c in result.get("curves", {}).items()
    ]
    found = [
        table(
            "Machine and versions", [{"": name, "value": value} for name, value in machine.items()]
        ),
        table("Settings and sources", sources),
        table("Each picture", result.get("per_picture", [])),
    ]
    return [entry for entry in found if entry.rows]
