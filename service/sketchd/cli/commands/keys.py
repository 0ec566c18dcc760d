"""`sketchd keys`: these commands edit the keys file itself, and a running server follows it at once."""

import enum
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sketchd.cli.results.output import printable

if TYPE_CHECKING:
    from sketchd.access.keys import KeyFile

app = typer.Typer(help="Create, list and revoke API keys.", no_args_is_help=True, rich_markup_mode=None)

DataDir = Annotated[Path, typer.Option(envvar="SKETCHD_DATA_DIR", help="The server's data folder.")]
KeysFile = Annotated[
    Path | None, typer.Option(envvar="SKETCHD_KEYS_FILE", help="Default: keys.json in the data folder.")
]
DEFAULT_DATA_DIR = Path("sketchd-data")


class Role(enum.StrEnum):
    read = "read"
    write = "write"
    admin = "admin"


def _open(data_dir: Path, keys_file: Path | None) -> "KeyFile":
    from sketchd.access.keys import KeyFile

    return KeyFile(keys_file or data_dir / "keys.json")


@app.command()
def create(
    tenant: Annotated[str | None, typer.Option(help="Whose key it is. An admin key has no tenant.")] = None,
    role: Annotated[Role, typer.Option(help="A write key may read too.")] = Role.write,
    label: Annotated[str, typer.Option(help="A note on what it is for.")] = "",
    data_dir: DataDir = DEFAULT_DATA_DIR,
    keys_file: KeysFile = None,
) -> None:
    """Print a new key. From the first one on, every request needs a key.

    \b
    sketchd keys create --role admin
    sketchd keys create --tenant acme --role read --label dashboard
    """
    keys = _open(data_dir, keys_file)
    print(keys.create(role.value, tenant, label))
    print(f"Keep it now: {keys.path} holds only its hash.", file=sys.stderr)


@app.command("list")
def list_keys(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    keys_file: KeysFile = None,
) -> None:
    """Show each key's id, role and tenant.

    \b
    sketchd keys list --json
    """
    keys = _open(data_dir, keys_file).read()
    if as_json:
        print(json.dumps([key.model_dump(exclude={"sha256"}) for key in keys]))
        return
    for key in keys:
        print(printable(f"{key.id}  {key.role:5}  {key.tenant or '*':16}  {key.created[:10]}  {key.label}"))


@app.command()
def revoke(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="As `sketchd keys list` shows it.")],
    data_dir: DataDir = DEFAULT_DATA_DIR,
    keys_file: KeysFile = None,
) -> None:
    """Refuse a key from the next request on, in open streams too.

    \b
    sketchd keys revoke 3f9a1c07
    """
    _open(data_dir, keys_file).revoke(key_id)
