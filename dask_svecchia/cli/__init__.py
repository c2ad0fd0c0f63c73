"""The `svecchia` command. The subcommand NAME is the object `command` in the module NAME.

Help must come at once, so these modules import NumPy and the library only inside functions.
"""

import io
import sys
from importlib import import_module
from typing import Any, NoReturn

import click

from dask_svecchia.cli.console import one_line
from dask_svecchia.errors import SvecchiaError
from dask_svecchia.version import __version__

COMMANDS = (
    *("demo", "hypercube", "campaign", "simulate", "ingest", "fit", "update", "predict"),
    *("cv", "batch", "design", "suggest", "optimize", "sensitivity", "propagate"),
    *("calibrate", "match", "report", "export", "cluster"),
)

_FAILED, _INTERRUPTED = 1, 130


class _Svecchia(click.Group):
    """Loads each subcommand when it is asked for, and ends every expected failure in one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return import_module(f"{__name__}.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:  # Click would print an empty line first
            raise click.Abort from None

    def main(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            sys.exit(super().main(*args, **{**kwargs, "standalone_mode": False}) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            sys.exit(error.exit_code)
        except click.UsageError as error:
            command = error.ctx.command_path if error.ctx else "svecchia"
            _fail(f"{_usage(error)} See '{command} --help'.", error.exit_code)
        except (SvecchiaError, click.ClickException) as error:
            _fail(str(error))
        except OSError as error:
            cause = ": ".join(str(part) for part in (error.filename, error.strerror) if part)
            _fail(f"{cause or error}; check the path, its permissions and the free space.")
        except MemoryError as error:
            cause = f" ({error})" if str(error) else ""
            _fail(f"Out of memory{cause}; use fewer threads or workers, or ask for less at once.")
        except click.Abort:
            _fail("Interrupted; earlier output is whole. Run the command again.", _INTERRUPTED)


def _usage(error: click.UsageError) -> str:
    """Click fills the arguments around DATA... first, so it blames DATA for any that lacks."""
    if isinstance(error, click.MissingParameter) and error.ctx and error.param:
        pieces = error.ctx.command.collect_usage_pieces(error.ctx)[1:]
        if error.param.nargs == -1 and len(pieces) > 1:
            return f"Too few arguments; give {' '.join(pieces)}, in that order."
    return error.format_message()


def _fail(message: str, status: int = _FAILED) -> NoReturn:
    click.echo(f"Error: {one_line(message)}", err=True)
    sys.exit(status)


@click.group(
    "svecchia",
    cls=_Svecchia,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="svecchia")
def main() -> None:
    """Emulate a computer model from a table of its runs.

    Start with 'svecchia demo'. Each command has its own --help.
    """
