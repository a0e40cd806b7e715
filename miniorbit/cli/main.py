"""The command line's entry point. Exit status: 0 done, 2 bad input, 1 the run failed."""

import gc
import io
import logging
import os
import sys
import warnings

import typer

from miniorbit.api._incomplete import IncompleteRunWarning
from miniorbit.cli import questions, running
from miniorbit.cli._bound import bound
from miniorbit.cli._schema import schema
from miniorbit.cli._signals import end_runs_gently
from miniorbit.cli.display import warn
from miniorbit.errors import InputError, InputWarning, RunError

commands = typer.Typer(
    help="Mininet for satellite constellations.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    *(running.emulate, running.simulate, running.compare, running.sweep, running.repeat),
    bound,
    *(questions.report, questions.describe, schema, questions.doctor),
):
    commands.command()(command)
# A place such as -33.9,18.4 begins with a minus sign, and must not be taken for an option.
commands.command(context_settings={"ignore_unknown_options": True})(questions.path)
commands.command(
    "exec", context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False}
)(running.execute)
commands.command("run", context_settings={"allow_interspersed_args": False})(running.run_on_host)


def _show_warnings_plainly() -> None:
    """Print each distinct InputWarning once, without Python's file name and line number."""
    usual, seen = warnings.showwarning, set()

    def show(
        message: Warning | str, category: type[Warning], *where: object, **more: object
    ) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *where, **more)  # type: ignore[arg-type]
        elif str(message) not in seen:
            seen.add(str(message))
            warn(str(message))

    warnings.showwarning = show
    warnings.simplefilter("ignore", IncompleteRunWarning)


def _show_notes() -> None:
    """Print each distinct note on how an input was understood once."""
    handler, seen = logging.StreamHandler(), set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.msg not in seen
        seen.add(record.msg)
        return new

    handler.addFilter(is_new)
    handler.setFormatter(logging.Formatter("note: %(message)s"))
    logger = logging.getLogger("miniorbit")
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [handler], False


def main() -> None:
    """Run the command in `sys.argv`, and turn errors into messages and exit statuses."""
    gc.freeze()  # the imported modules last to the end, so no collection need search them
    end_runs_gently()
    _show_warnings_plainly()
    _show_notes()
    if isinstance(sys.stdout, io.TextIOWrapper):  # the terminal may lack some of a name's letters
        sys.stdout.reconfigure(errors="replace")
    try:
        commands(prog_name="miniorbit")
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except SystemExit as stop:
        sys.exit(1 if stop.code == 130 else stop.code)  # 130 is Typer's status for Ctrl-C
