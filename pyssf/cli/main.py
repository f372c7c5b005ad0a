"""Run a command, and turn what happened into messages and an exit status."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from pyssf._extras import require
from pyssf.cli.advice import in_flags
from pyssf.cli.options import parser
from pyssf.storage.files import replacing

FAILURE, PARTIAL_FAILURE, INTERRUPTED = 1, 3, 130
MOST_LISTED = 50  # failures, and notes


def main(arguments: Sequence[str] | None = None) -> int:
    """Return the exit status."""
    options, notes = parser().parse_args(arguments), list[str]()
    try:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("ignore")
                warnings.filterwarnings("always", category=UserWarning)
                failures, count = _run(options, notes)
            notes += [str(warning.message) for warning in caught]
        finally:
            _say("note", [] if options.quiet else notes)
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILURE
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _say("error", [str(error)])
        return FAILURE
    except KeyboardInterrupt:
        return INTERRUPTED
    _say("error", [f"{name}: {reason}" for name, reason in failures.items()])
    if failures and count > 1:
        _say("error", [f"{len(failures)} of {count} series failed"])
    return 0 if not failures else FAILURE if len(failures) == count else PARTIAL_FAILURE


def _say(kind: str, messages: list[str]) -> None:
    if len(messages) > MOST_LISTED:
        messages = [*messages[:MOST_LISTED], f"and {len(messages) - MOST_LISTED} more"]
    for message in messages:
        printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in in_flags(message))
        print(f"pyssf: {kind}: {printable}", file=sys.stderr)


def _run(options: Namespace, notes: list[str]) -> tuple[dict[str, str], int]:
    """Return the reason for each series that failed, and the number of series."""
    require("pandas", "cli", "the command line")
    require("pyarrow", "cli", "the command line")
    from pyssf.cli import commands

    _check_targets(options)
    series = commands.read_file(options, notes)
    failures, count = series.failures, len(series.names) + len(series.failures)
    command = getattr(commands, options.command)
    if series.names and (result := command(series, options, notes)):
        if options.plot:
            figure = result.draw()
            with replacing(options.plot) as file:
                figure.savefig(file, format=Path(options.plot).suffix[1:].lower())
        if options.output in (None, "-"):
            sys.stdout.buffer.write(result.csv())
            sys.stdout.buffer.flush()
        else:
            with replacing(options.output) as file:
                file.write(result.csv())
    return failures, count


def _check_targets(options: Namespace) -> None:
    """Check that the output files can be written, before the work is done."""
    if options.plot:
        require("matplotlib", "plot", "--plot").use("agg")
    paths = [
        Path(name).resolve() for name in (options.output, options.plot) if name not in (None, "-")
    ]
    for path in paths:
        if path == Path(options.file).resolve() or paths.count(path) > 1:
            raise ValueError(f"{path} is named twice, so one would overwrite the other")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder, or its folder does not exist")
