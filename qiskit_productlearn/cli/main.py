"""The ``productlearn`` command."""

import argparse
import contextlib
import importlib.metadata
import io
import os
import secrets
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from qiskit.exceptions import QiskitError

from qiskit_productlearn.cli.commands import WITHOUT_PICTURES, add_commands
from qiskit_productlearn.cli.output import add_output_flags, check_outputs, write_outputs
from qiskit_productlearn.cli.sources import is_paid
from qiskit_productlearn.execution.faults import ExecutionError

PROGRAM = "productlearn"
RUN_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Summaries have Greek letters, which a legacy console cannot encode.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            _run(_parser().parse_args(argv))
    except KeyboardInterrupt as error:
        return _fail(INTERRUPTED, "interrupted", error)
    except BrokenPipeError:
        # The reader has gone. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return RUN_FAILED
    except (ExecutionError, MemoryError) as error:
        return _fail(RUN_FAILED, f"error: {str(error) or 'out of memory'}", error)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        return _fail(BAD_INPUT, f"error: {cause}", error)
    except (ValueError, TypeError, ImportError, QiskitError) as error:
        return _fail(BAD_INPUT, f"error: {error}", error)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        description="Learn the product state closest to a circuit's state, from counts alone. "
        "OPT is the best fidelity of any product state.",
    )
    version = importlib.metadata.version("qiskit-productlearn")
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {version}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    # An abbreviation that works today would break when a flag is added.
    add_commands(
        lambda name, text: commands.add_parser(
            name, help=text, description=text, allow_abbrev=False
        )
    )
    for name, command in commands.choices.items():
        add_output_flags(command, plot=name not in WITHOUT_PICTURES)
    return parser


def _run(args: argparse.Namespace) -> None:
    check_outputs(args)
    # Shots on a device are paid for, so they are always recorded.
    automatic = "backend" in args and is_paid(args) and args.checkpoint is None
    if automatic:
        args.checkpoint = f"{Path(args.file).stem}-{secrets.token_hex(3)}.checkpoint"
    try:
        # Whatever a library prints must not mix with the result.
        with contextlib.redirect_stdout(sys.stderr):
            result = args.run(args)
    finally:
        if automatic and os.path.exists(args.checkpoint):
            _say(f"the jobs are recorded; to reuse them, add --checkpoint {args.checkpoint}")
    write_outputs(result, args)


def _fail(status: int, message: str, error: BaseException) -> int:
    _say(". ".join([message, *getattr(error, "__notes__", ())]))
    return status


def _say(message: str) -> None:
    print(f"{PROGRAM}: {' '.join(message.split())}", file=sys.stderr)
