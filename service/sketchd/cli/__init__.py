"""The `sketchd` command. Each command imports what it needs when it runs, so that `--help` answers at once."""

import sys
from typing import Annotated

import typer

import sketchd
from sketchd.cli import embed, factors, failures, fit, keys, listing, push, serve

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
app.command()(serve.serve)
app.add_typer(keys.app, name="keys")
app.command()(embed.embed)
app.command()(embed.neighbours)
app.command()(fit.fit)
app.command()(push.push)
app.command()(factors.factors)
app.command("list")(listing.list_sketches)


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
    try:
        app(prog_name="sketchd")
    except Exception as error:
        sys.exit(failures.report(error))
