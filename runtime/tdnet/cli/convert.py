"""This module runs `tdnet encode` and `tdnet decode` on files or streams, and reports on it."""

import sys
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple

from tdnet.batch.conversion import Conversion, Converted, Encoding, run_plan, run_plan_on
from tdnet.batch.following import SCHEDULER_LOST
from tdnet.batch.planning import Outcome, OutputPolicy, make_plan
from tdnet.cli.app import require_extra
from tdnet.cli.streams import STREAM, blocking, opened_input
from tdnet.codec import Codec
from tdnet.default_codec import CodecSettings
from tdnet.encoding.rate.target import RateTarget
from tdnet.errors import TDNetError, notices_to, reason
from tdnet.support.files import OutputExistsError, writing
from tdnet.support.permissions import FileTraits, traits_of
from tdnet.support.terminal import print_message, print_result, progress, to_json
from tdnet.support.threads import interruptibly


class Reporting(NamedTuple):
    json: bool
    quiet: bool


def _input_traits(name: str) -> FileTraits | None:
    """Stdin has them too, when the shell has pointed it at a file."""
    if name != STREAM:
        return traits_of(Path(name))
    try:
        return traits_of(sys.stdin.fileno())
    except (OSError, AttributeError):  # a program has put an object of its own there
        return None


def convert(
    conversion: Conversion,
    sources: Sequence[str],
    exclude: Sequence[str],
    output: str | None,
    settings: CodecSettings,
    policy: OutputPolicy,
    reporting: Reporting,
    scheduler: str | None,
) -> int:
    """It returns the exit code."""
    if STREAM in (*sources, output):
        if len(sources) > 1 or scheduler:
            raise TDNetError(
                "- carries one picture on this machine; give one input and no cluster."
            )
        _convert_stream(conversion, sources[0], output or STREAM, settings, policy, reporting)
        return 0
    with notices_to(lambda notice: None if reporting.quiet else print_message(f"notice: {notice}")):
        plan = make_plan(sources, output, conversion, policy, exclude)
    outcomes: list[Outcome] = []
    total, backend = len(plan.entries), settings.backend or "best"
    try:
        with progress("converting", total, shown=total > 1 and not reporting.quiet) as advance:

            def report(outcome: Outcome) -> None:
                outcomes.append(outcome)
                _report(outcome, reporting)
                advance()

            if scheduler:
                backend += " on Dask"
                with _dask_client(scheduler) as client:
                    run_plan_on(client.get_executor(pure=False), settings, conversion, plan, report)
            else:
                with _open_codec(settings, conversion) as codec:
                    run_plan(codec, settings.threads, conversion, plan, report)
                    if not all(outcome.error for outcome in outcomes):
                        backend = codec.backend  # which loads a model, if no picture has
    finally:
        if any(outcome.error == SCHEDULER_LOST for outcome in outcomes):  # once for all its files
            print_message(f"error: {SCHEDULER_LOST}")
        if outcomes:  # after Ctrl-C too
            _summarise(outcomes, plan.strays, backend, reporting)
    return int(any(outcome.error for outcome in outcomes))


def _open_codec(settings: CodecSettings, conversion: Conversion) -> Codec:
    codec = settings.open()
    if isinstance(conversion, Encoding):  # refuse once, not once a file
        names = ("tune", "effort", "alpha_quality", *(field.name for field in fields(RateTarget)))
        codec.request(**{name: conversion.options[name] for name in names})
    return codec


def _convert_stream(
    conversion: Conversion,
    name: str,
    output: str,
    settings: CodecSettings,
    policy: OutputPolicy,
    reporting: Reporting,
) -> None:
    source, target = Path(name), Path(output)
    if output == STREAM and (reporting.json or sys.stdout.isatty()):
        raise TDNetError("the picture needs stdout to itself, piped; give -o FILE instead.")
    if output == STREAM and policy.keep_times:
        raise TDNetError("stdout has no times to set; give -o FILE, or drop --keep-times.")
    if output != STREAM and target.is_file() and not policy.force:
        if not policy.skip_existing:
            raise OutputExistsError(target)
        _summarise([Outcome(source, target, skipped=True)], 0, "none", reporting)
        return
    traits = _input_traits(name)
    policy.times_from(traits)  # refuses before the work
    notices: list[str] = []

    def work() -> Converted:
        with opened_input(name) as file:
            return conversion.convert(codec, file, target)

    with _open_codec(settings, conversion) as codec, notices_to(notices.append):
        converted, size = interruptibly(work)
    outcome = Outcome(source, target, None, False, tuple(notices), size, len(converted))
    if output == STREAM:
        with writing(Path("stdout")):
            blocking(sys.stdout).write(converted)
            sys.stdout.buffer.flush()
    elif not policy.write(target, converted, traits):
        outcome = Outcome(source, target, skipped=True)
    _report(outcome, reporting)
    _summarise([outcome], 0, codec.backend, reporting)


def _dask_client(address: str) -> Any:
    require_extra("cluster", "distributed")
    from distributed import Client

    try:
        return Client(address, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        raise TDNetError(
            f"no Dask scheduler answers at {address} ({reason(error)}); check the address."
        ) from error


def _report(outcome: Outcome, reporting: Reporting) -> None:
    if outcome.error and outcome.error != SCHEDULER_LOST:
        print_message(f"error: {outcome.source}: {outcome.error}")
    for notice in () if reporting.quiet else outcome.notices:
        print_message(f"notice: {outcome.source}: {notice}")


def _summarise(
    outcomes: Sequence[Outcome], strays: int, backend: str, reporting: Reporting
) -> None:
    failed = sum(outcome.error is not None for outcome in outcomes)
    skipped = sum(outcome.skipped for outcome in outcomes)
    counts = {"written": len(outcomes) - failed - skipped, "skipped": skipped, "failed": failed}
    read = sum(outcome.source_size for outcome in outcomes)
    wrote = sum(outcome.output_size for outcome in outcomes)
    sizes = f"{read:,} -> {wrote:,} bytes, backend {backend}"
    if reporting.json:
        files = [asdict(outcome) for outcome in outcomes]
        print_result(to_json({"backend": backend, **counts, "ignored": strays, "files": files}))
    elif reporting.quiet:
        pass
    elif len(outcomes) > 1 or skipped or strays:
        parts = [f"{count} {name}" for name, count in counts.items()]
        print_message(f"{', '.join(parts)}, {strays} other files ignored; {sizes}")
    elif not failed:
        print_message(f"{outcomes[0].source} -> {outcomes[0].output}: {sizes}")
