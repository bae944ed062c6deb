"""The `sparkproto` command."""

from __future__ import annotations

import gc
import io
import re
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack

from sparkproto import option_names
from sparkproto.cli import commands
from sparkproto.cli.arguments import parser
from sparkproto.cli.console import Console, printable, show
from sparkproto.cli.flags import as_flag
from sparkproto.cli.lazy_spark import LazySpark

#: Exit statuses: the input or the flags were refused; the work failed; it was interrupted.
REFUSED, FAILED, INTERRUPTED = 2, 1, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A session that is already there is left running."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")  # For names that the locale lacks.
    if arguments is None:
        # The process is ours, and the collector takes 6% of a small run, mostly during imports.
        gc.set_threshold(50_000)
    verbose = False
    try:
        parsed = parser().parse_args(arguments)
        verbose = parsed.verbose
        _run(parsed)
    except KeyboardInterrupt:
        show("sparkproto: interrupted\n", sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if verbose:
            raise
        show(f"sparkproto: {printable(_cause(error))}\n", sys.stderr)
        return REFUSED if isinstance(error, ValueError) else FAILED
    finally:
        show("", sys.stdout)  # argparse leaves the version in the buffer.
        if arguments is None:
            gc.freeze()  # Or it would go through every object again at exit.
    return 0


def _run(arguments: Namespace) -> None:
    console = Console(arguments.quiet, arguments.verbose)
    with console.listening(), option_names(as_flag), ExitStack() as cleanup:
        if threading.current_thread() is threading.main_thread():
            # A scheduler's signal should clear up the partial output, as Ctrl-C does.
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            cleanup.callback(signal.signal, signal.SIGTERM, before or signal.SIG_DFL)
        spark = LazySpark(arguments.master, dict(arguments.conf), console, cleanup)
        getattr(commands, arguments.command)(commands.Run(arguments, console, spark, cleanup))


def _cause(error: Exception) -> str:
    """The line that matters, which Spark buries under the tracebacks of two languages."""
    text = str(error).strip()
    if type(error) is ValueError:
        return text
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    ours = re.findall(r"^\s*ValueError: (.*)", text, re.MULTILINE)
    if ours:
        return str(ours[-1])
    if unread := re.search(r"FAILED_READ_FILE.*while reading (?:Parquet )?file (\S+)\.\s", text):
        return f"{unread[1]} is damaged, or cannot be read (--verbose shows the details)"
    deepest = re.findall(r"^(?:Caused by: |: )?[\w.$]+(?:Exception|Error): .*", text, re.MULTILINE)
    line = deepest[-1] if deepest else text.partition("\n")[0] or type(error).__name__
    line = re.sub(r"^(Caused by: |: )|(\b[a-z0-9]+\.)+(?=\w+(Exception|Error): )", "", line)
    return f"{line[:400]} (--verbose shows the details)"
