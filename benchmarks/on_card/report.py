"""The checks' outcomes become report.json and report.txt."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

# The checks whose findings are the report's headlines, or the beginnings of their names.
CARD, ROUND_TRIP, DECODING, ENCODING = "a GPU", "round trip of", "decoding", "encoding with"
LAYER, SINGLE, CROPS = "the layer against torch", "single pictures with", "crops on one core"

_LONGEST_LOG = 200_000  # characters, of which half are from each end


class Outcome(NamedTuple):
    verdict: str  # "passed", "failed" or "skipped"
    note: str
    seconds: float = 0
    log: str = ""
    findings: Any = None


class Goal(NamedTuple):
    """A figure should be at least this much, but one that is not fails no check."""

    name: str
    found: float
    least: float


Outcomes = Mapping[str, Outcome]


def write_report(outcomes: Outcomes, folder: Path) -> None:
    logs = [f"== {name}: {it.verdict}\n{_shortened(it.log)}" for name, it in outcomes.items()]
    texts = {
        "report.json": json.dumps(_as_data(outcomes), indent=1) + "\n",
        "report.txt": "\n".join([summary_of(outcomes), "", *logs]),
    }
    for name, text in texts.items():  # no user name is sent
        (folder / name).write_text(text.replace(f"{Path.home()}/", "~/"), encoding="utf-8")


def summary_of(outcomes: Outcomes) -> str:
    data, counts = _as_data(outcomes), Counter(it.verdict for it in outcomes.values())
    lines = [
        f"{it.verdict:8}{it.seconds:4.0f} s  {name}: {it.note[:200]}"
        for name, it in outcomes.items()
    ]
    lines += [
        f"{'met' if goal.found >= goal.least else 'missed':8}{goal.name}: "
        f"{goal.found:.4g}, for a goal of {goal.least:g}"
        for goal in _goals(outcomes)
    ]
    tally = ", ".join(f"{counts[each]} {each}" for each in ("passed", "failed", "skipped"))
    return "\n".join([*lines, f"{data['card'] or 'No GPU'}: {tally}."])


def _as_data(outcomes: Outcomes) -> dict[str, Any]:
    """A figure that was not measured is null."""
    arrival, trips = (_found(outcomes, name) or {} for name in (CARD, f"{ROUND_TRIP} best.pt"))
    speeds = next(iter(_steady(_found(outcomes, DECODING), "batches").values()), {})
    names = {"tdnet": "cuda", "cpu": "cpu", "nvjpeg": "nvjpeg"}
    return {
        "card": arrival.get("card"),
        "pictures": arrival.get("pictures"),
        "checks": {name: outcome.verdict for name, outcome in outcomes.items()},
        "run": next(iter(trips.values()), dict.fromkeys(("bpp", "psnr", "networks"))),
        "decode": {key: speeds.get(name) for key, name in names.items()},
        "goals": {it.name: {"found": it.found, "least": it.least} for it in _goals(outcomes)},
        "notes": {name: outcome.note for name, outcome in outcomes.items()},
        "seconds": {name: round(outcome.seconds, 1) for name, outcome in outcomes.items()},
        "findings": {name: it.findings for name, it in outcomes.items() if it.findings},
    }


def _goals(outcomes: Outcomes) -> Iterator[Goal]:
    for size, speeds in _steady(_found(outcomes, DECODING), "batches").items():
        yield Goal(f"decoding {size}, megapixels a second", speeds["cuda"], 2000)
        for peer, least in (("cpu", 3), ("nvjpeg", 2)):
            if peer in speeds:
                yield Goal(f"decoding {size}, times {peer}", speeds["cuda"] / speeds[peer], least)
    for name in (name for name in outcomes if name.startswith(ENCODING)):
        for speeds in _steady(_found(outcomes, name), "encoding").values():
            yield Goal(f"{name}, times cpu", speeds[name.split()[-1]] / speeds["cpu"], 3)
    for row in (_found(outcomes, f"{SINGLE} cuda") or {}).get("single", []):
        if row["work"] == "decode to the device" and row["megapixels"] in (0.4, 24):
            title = f"{row['megapixels']:g} megapixels to the device, times cpu and a copy"
            yield Goal(title, 1 / row["GPU / CPU"], 1)
    for model, times in (_found(outcomes, LAYER) or {}).items():
        yield Goal(f"the layer of {model}, times torch", times["torch ms"] / times["kernels ms"], 5)
    if crops := _found(outcomes, CROPS):
        ours, avif = (row["crops a second"] for row in crops["crops"])
        yield Goal(f"{CROPS}, times AVIF", ours / avif, 0.7)


def _found(outcomes: Outcomes, name: str) -> Any:
    return outcomes[name].findings if name in outcomes else None


def _steady(result: Any, part: str) -> dict[str, dict[str, float]]:
    """It gives megapixels a second, by set and codec."""
    speeds: dict[str, dict[str, float]] = {}
    for row in (result or {}).get(part, []):
        if row.get("steady"):
            speeds.setdefault(row["set"], {})[row["codec"]] = row["MP/s"]
    return speeds


def _shortened(log: str) -> str:
    half = _LONGEST_LOG // 2
    return log if len(log) <= _LONGEST_LOG else f"{log[:half]}\n[...]\n{log[-half:]}"
