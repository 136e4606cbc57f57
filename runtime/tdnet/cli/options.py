"""Several commands take these options, which are types for their parameters."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from tdnet.model.catalogue import DEFAULT_TUNE, TUNES

# The modules that own these two would load NumPy, which help and completion do without.
BACKENDS, DEFAULT_EFFORT = ("tensorrt", "cuda", "cpu"), 1


def flag(*names: str, help: str) -> Any:
    """It has no --no-... twin, unless the name is given as "--on/--off"."""
    return typer.Option(*names, help=help)


def number(
    *names: str,
    least: float | None = None,
    most: float | None = None,
    metavar: str = "N",
    help: str,
) -> Any:
    """With no bounds, the range is checked where the number is used, and finiteness with it."""
    check = None if least is None else _refuse_nan
    return typer.Option(*names, min=least, max=most, callback=check, metavar=metavar, help=help)


def _refuse_nan(value: float | None) -> float | None:
    """It passes typer's own check of a range, before version 0.29."""
    if value != value:
        raise typer.BadParameter("nan is not a number.")
    return value


def _device_numbers(text: str) -> tuple[int, ...]:
    if not all(part.isdecimal() for part in text.split(",")):
        raise typer.BadParameter(f"{text!r} is not a list of GPU numbers.")
    return tuple(map(int, text.split(",")))


def choice(*names: str, among: Sequence[str], help: str) -> Any:
    """`among` serves the help and the shell's completion. Other values are refused where used."""
    return typer.Option(
        *names, metavar="|".join(among), autocompletion=lambda: list(among), help=help
    )


# Typer's own Path would refuse an unreadable one as a misused option, with another exit code.
def path(*names: str, metavar: str, help: str) -> Any:
    return typer.Option(*names, parser=Path, metavar=metavar, help=help)


def path_argument(metavar: str) -> Any:
    """It shows in the usage line alone; the command's own help says what it is."""
    return typer.Argument(parser=Path, metavar=metavar, hidden=True)


def output_folder(help: str) -> Any:
    return path("--output", "-o", metavar="DIR", help=help)


Engine = Annotated[
    Path | None,
    path(metavar="DIR", help="An engine folder to encode with, or to search before TDNET_MODELS."),
]
Backend = Annotated[str | None, choice(among=BACKENDS, help="Default: the best that works.")]
Threads = Annotated[int | None, number(least=1, help="Default: all cores.")]
Device = Annotated[int | None, number(least=0, help="Which GPU to use.")]
Devices = Annotated[
    Any,
    typer.Option(
        parser=_device_numbers, metavar="N[,N...]", help="Which GPU to use, or several: 0,1."
    ),
]

Quality = Annotated[
    float | None, number("--quality", "-q", metavar="0..100", help="Quality. Default: 70.")
]
Group = Annotated[int | None, number(help="A Tucker rank group; 1 is the largest file.")]
Tune = Annotated[
    str | None, choice(among=TUNES, help=f"Which shipped model. Default: {DEFAULT_TUNE}.")
]
Effort = Annotated[
    int, number(metavar="1..3", help="More is slower, and compresses a little better.")
]
Frame = Annotated[int | None, number(help="The frame or page to take, counting from 0.")]

Force = Annotated[bool, flag("--force", "-f", help="Overwrite existing output.")]
Json = Annotated[bool, flag("--json", help="Print the result as JSON.")]
Quiet = Annotated[bool, flag("--quiet", help="Print only errors.")]

MaxPixels = Annotated[int, number(least=1, help="Refuse pictures with more pixels.")]
MaxSide = Annotated[int, number(least=1, help="Refuse pictures with a longer side.")]
MaxMetadata = Annotated[int, number(least=0, metavar="BYTES", help="Refuse more metadata.")]
