"""The `sketchd` command. Each command imports what it needs when it runs, so that `--help` answers at once."""

import io
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

import sketchd
from sketchd.cli import asking, embed, failures, fit, folder, keys, learn, managing, output, push, serve, watching
from sketchd.cli.groups import with_groups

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
    "push": push.push,
    "factors": asking.factors,
    "recommend": asking.recommend,
    "similar": asking.similar,
    "product": asking.product,
    "query": asking.query,
    "alarms": watching.alarms,
    "history": watching.history,
    "list": managing.list_sketches,
    "info": managing.info,
    "raise-memory": managing.raise_memory,
    "merge": managing.merge,
    "export": managing.export,
    "import": managing.import_sketch,
    "delete": managing.delete,
    "backup": folder.backup,
    "restore": folder.restore,
    "check": folder.check,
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
