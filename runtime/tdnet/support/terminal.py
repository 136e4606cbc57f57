"""This module prints safely and shows progress bars."""

import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def printable(text: object) -> str:
    """The result is one line with no control codes, whatever a file or its name held."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def print_result(text: object) -> None:
    print(printable(text), flush=True)


def print_message(text: object) -> None:
    """Notices and errors stay out of piped output."""
    print(printable(text), file=sys.stderr, flush=True)


def to_json(value: Any, indent: int | None = None) -> str:
    """The JSON is strict, so an infinite PSNR becomes null."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), default=str, indent=indent)


@contextmanager
def progress(label: str, total: int | None, shown: bool = True) -> Iterator[Callable[..., None]]:
    """A bar shows on a terminal's stderr. The function given advances it, and may relabel it."""
    if not (shown and sys.stderr.isatty()):
        yield lambda *_, **__: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
    )
    console = Console(stderr=True, soft_wrap=True)
    redirect = sys.stdout.isatty()  # piped output must not end up beside the bar
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=redirect) as bar:
        task = bar.add_task(printable(label), total=total)
        yield lambda text=label, advance=1: bar.update(
            task, advance=advance, description=printable(text)
        )
