"""Options that several commands take."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click
from click import option

from tdnet.coding.default_codec import CodecSettings
from tdnet.coding.effort import DEFAULT_EFFORT
from tdnet.limits import Limits

Function = TypeVar("Function", bound=Callable[..., Any])


class Whole(click.IntRange):
    name = "integer"  # as the help shows it


class Real(click.FloatRange):
    """Click's own lets NaN through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


def flag(*names: str, help: str) -> Callable[[Function], Function]:
    return option(*names, is_flag=True, help=help)


def folder(default: str, help: str) -> Callable[[Function], Function]:
    return option("--output", "-o", type=Path, default=default, metavar="DIR", help=help)


def together(*options: Callable[[Any], Any]) -> Callable[[Function], Function]:
    def apply(function: Function) -> Function:
        for decorator in reversed(options):
            function = decorator(function)
        return function

    return apply


engine = option(
    "--engine", type=Path, metavar="DIR", help="An engine folder, in place of the shipped model."
)
backend = option("--backend", metavar="tensorrt|cuda|cpu", help="Default: the best that works.")
threads = option("--threads", type=Whole(1), metavar="N", help="Default: all cores.")
device = option("--device", type=Whole(0), metavar="N", help="Which GPU to use.")
machine = together(backend, threads, device)

rate = together(
    option("--quality", "-q", type=float, metavar="0..100", help="Quality. Default: 70."),
    option("--group", type=int, metavar="N", help="A Tucker rank group; 1 is the largest file."),
)
effort = option(
    "--effort",
    type=int,
    default=DEFAULT_EFFORT,
    metavar="1..3",
    help="More is slower, and compresses a little better.",
)
frame = option("--frame", type=int, metavar="N", help="The frame or page to take, counting from 0.")

force = flag("--force", "-f", help="Overwrite existing output.")
json = flag("--json", help="Print the result as JSON.")
quiet = flag("--quiet", help="Print only errors.")

limits = together(
    *(
        option(name, type=Whole(least), default=default, metavar=unit, help=f"Refuse {what}.")
        for name, least, default, unit, what in (
            ("--max-pixels", 1, Limits.max_pixels, "N", "pictures with more pixels"),
            ("--max-side", 1, Limits.max_side, "N", "pictures with a longer side"),
            ("--max-metadata", 0, Limits.max_metadata, "BYTES", "more metadata"),
        )
    )
)


def limits_of(given: Mapping[str, Any]) -> Limits:
    return Limits(given["max_pixels"], given["max_side"], given["max_metadata"])


def settings_of(given: Mapping[str, Any]) -> CodecSettings:
    """From the engine and the `machine` options, and the `limits` if the command has them."""
    bounds = limits_of(given) if "max_pixels" in given else Limits()
    return CodecSettings(
        given["engine"], given["threads"], given["backend"], given["device"], bounds
    )
