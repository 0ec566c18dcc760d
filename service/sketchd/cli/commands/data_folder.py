"""The commands that look after a server's data folder."""

from pathlib import Path
from typing import Annotated

import typer

from sketchd.cli.commands.keys import DEFAULT_DATA_DIR, DataDir, KeysFile
from sketchd.cli.results.output import printable
from sketchd.errors import Damaged, InvalidInput, SketchdError

Archive = Annotated[Path, typer.Argument(metavar="FILE", help="The backup, a zip archive.")]


def check(
    data_dir: DataDir = DEFAULT_DATA_DIR,
    repair: Annotated[bool, typer.Option("--repair", help="Mend the files, after copying them.")] = False,
) -> None:
    """Check a stopped server's data folder, and that each sketch in it loads.

    \b
    sketchd check --data-dir sketchd-data --repair
    """
    from sketchd.store.bundled import logfiles, repairs
    from sketchd.store.bundled.server import locked

    if not logfiles.has_data(data_dir) and not logfiles.listed_files(data_dir):
        raise InvalidInput(f"{data_dir} holds no data of a bundled Redis", "--data-dir")
    with locked(data_dir):
        if (fault := repairs.fault_in(data_dir)) and repair:
            print(printable(f"Found: {fault}."), *repairs.repair(data_dir), sep="\n")
            fault = repairs.fault_in(data_dir)
    if fault:
        raise SketchdError(f"{fault}; {'restore a backup' if repair else '--repair tries to mend it'}")
    _load_all(data_dir)


def backup(file: Archive, data_dir: DataDir = DEFAULT_DATA_DIR, keys_file: KeysFile = None) -> None:
    """Save all of a data folder as of one moment, whether its server runs or not. Only you can read the file.

    \b
    sketchd backup monday.zip
    """
    from sketchd.store.bundled.backups import back_up

    back_up(data_dir, keys_file or data_dir / "keys.json", file)
    print(f"Saved {file.stat().st_size:,} bytes.")


def restore(file: Archive, data_dir: DataDir = DEFAULT_DATA_DIR, keys_file: KeysFile = None) -> None:
    """Make a new data folder from a backup.

    \b
    sketchd restore monday.zip --data-dir restored
    """
    from sketchd.store.bundled import backups

    backups.restore(file, data_dir, keys_file or data_dir / "keys.json")
    _load_all(data_dir)


def _load_all(data_dir: Path) -> None:
    from sketchd.model.limits import Limits
    from sketchd.store.bundled.server import EmbeddedRedis
    from sketchd.workers.calls import WorkerConfig
    from sketchd.workers.worker import Worker

    with EmbeddedRedis(data_dir) as store:
        count, faults = Worker(WorkerConfig(store.url, Limits(), None, 0)).load_all()
    for fault in faults:
        print(printable(fault))
    if faults:
        raise Damaged(f"{len(faults):,} of the {count:,} sketches do not load")
    print(f"The files are sound, and all {count:,} sketches load.")
