"""What every command shares: its help, its version, and failures as one line."""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NoReturn

import click
from PIL.Image import DecompressionBombWarning

import tdnet
from tdnet.errors import TDNetError, reason
from tdnet.support.terminal import print_message

INTERRUPTED = 130


def require_extra(extra: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise TDNetError(
                f"{module} is not installed; install TDNet with its {extra} extra, "
                f'tdnet[{extra}]: in a checkout, `pip install ".[{extra}]"`.'
            )


class _Command(click.Command):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:  # click would print a line of its own
            return INTERRUPTED


version = click.version_option(
    tdnet.__version__, message="tdnet %(version)s", help="Show the version."
)


def _presentation(examples: tuple[str, ...]) -> dict[str, Any]:
    return {
        "epilog": "\b\nExamples:\n" + "\n".join(f"  {line}" for line in examples),
        "context_settings": {"help_option_names": ["-h", "--help"], "show_default": True},
    }


def command(
    *examples: str, under: click.Group | None = None
) -> Callable[[Callable[..., int | None]], click.Command]:
    """Makes a command of a function, which may return its exit code."""
    make = click.command if under is None else under.command
    return make(cls=_Command, **_presentation(examples))


def command_group(summary: str, *examples: str) -> click.Group:
    return version(click.Group(help=summary, no_args_is_help=False, **_presentation(examples)))


def run_app(app: click.Command, leave_at_once: bool = False) -> NoReturn:
    """`leave_at_once` skips taking the interpreter apart, which is slow beside a short command."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so temporary files are removed
    warnings.showwarning = lambda message, *_, **__: print_message(f"notice: {message}")
    warnings.simplefilter("ignore", DecompressionBombWarning)  # our own limit follows, as an error
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = None

    def leave() -> None:
        if code == 0:
            os._exit(0)

    if leave_at_once:
        atexit.register(leave)  # it runs after the handlers of all that the command imports
    code = exit_code(app)
    gc.freeze()  # spares the exit a search of every module for cycles
    sys.exit(code)


def exit_code(app: click.Command) -> int:
    try:
        code = app(standalone_mode=False)
    except TDNetError as error:
        print_message(f"error: {error}")
    except click.ClickException as error:
        print_message(f"error: {error.format_message().rstrip('.')}; see --help.")
        return 2
    except MemoryError:
        print_message("error: out of memory; use fewer --threads or a larger machine.")
    except OSError as error:
        print_message(
            f"error: {error.filename or 'output'}: {reason(error)}; check the path and the disk."
        )
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit would flush again
    else:
        if code == INTERRUPTED:
            print_message("interrupted.")
        return code if isinstance(code, int) else 0
    return 1
