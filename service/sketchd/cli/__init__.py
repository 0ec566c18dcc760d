"""The `sketchd` command. Each command imports what it needs when it runs, so that `--help` answers at once.

`commands` and `push` may use `arguments`, which may use `results`.
"""

import io
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

import sketchd
from sketchd.cli.arguments.groups import with_groups
from sketchd.cli.commands import (
    data_folder,
    embed,
    fit,
    keys,
    learn,
    queries,
    recommending,
    reducing,
    serve,
    sketches,
    watching,
)
from sketchd.cli.push import command
from sketchd.cli.results import failures, output

app = typer.Typer(
    name="sketchd",
    help="Keep small sketches of matrices too big or too fast to store.",
    epilog=failures.EXIT_CODES_HELP,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "serve": serve.serve,
    "fit": fit.fit,
    "push": command.push,
    "factors": queries.factors,
    "project": reducing.project,
    "recommend": recommending.recommend,
    "similar": queries.similar,
    "product": queries.product,
    "query": queries.query,
    "incidents": watching.incidents,
    "accept": watching.accept,
    "alarms": watching.alarms,
    "history": watching.history,
    "list": sketches.list_sketches,
    "info": sketches.info,
    "raise-memory": sketches.raise_memory,
    "copy": sketches.copy,
    "merge": sketches.merge,
    "export": sketches.export,
    "import": sketches.import_sketch,
    "forget": recommending.forget,
    "delete": sketches.delete,
    "backup": data_folder.backup,
    "restore": data_folder.restore,
    "check": data_folder.check,
    "embed": embed.embed,
    "neighbours": embed.neighbours,
    "learn": learn.learn,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(with_groups(_command))
app.add_typer(keys.app, name="keys")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"sketchd {sketchd.__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal's encoding lacks
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: output.print_warning(str(message))
            app(prog_name="sketchd")
    except Exception as error:
        sys.exit(failures.report(error))
