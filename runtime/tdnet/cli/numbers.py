"""These options take a number. Typer's own let NaN through, and do not quote what was given."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import typer


def whole(
    *names: str, least: int | None = None, most: int | None = None, metavar: str = "N", help: str
) -> Any:
    parser = partial(_parse, int, "integer", least, most)
    return typer.Option(*names, parser=parser, min=least, max=most, metavar=metavar, help=help)


def real(
    *names: str,
    least: float | None = None,
    most: float | None = None,
    metavar: str = "NUMBER",
    help: str,
) -> Any:
    """With no bounds, the range is checked where the number is used, and finiteness with it."""
    parser = partial(_parse, float, "float" if least is None else "number", least, most)
    return typer.Option(*names, parser=parser, min=least, max=most, metavar=metavar, help=help)


def _parse(
    kind: Callable[[str], float], noun: str, least: float | None, most: float | None, text: str
) -> float:
    try:
        number = kind(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a valid {noun}.") from None
    if least is None:
        return number
    if number < least or (most is not None and number > most):
        bounds = f"x>={least}" if most is None else f"{least}<=x<={most}"
        raise typer.BadParameter(f"{number} is not in the range {bounds}.")
    if isinstance(number, float) and not math.isfinite(number):
        raise typer.BadParameter(f"{text} is not a finite number.")
    return number


def whole_numbers(*names: str, least: int, help: str) -> Any:
    """The option takes one or several, with commas between them."""

    def parse(text: str) -> tuple[float, ...]:
        return tuple(_parse(int, "integer", least, None, part) for part in text.split(","))

    return typer.Option(*names, parser=parse, metavar="N[,N...]", help=help)
