"""`sketchd learn`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sketchd.cli.arguments import options
from sketchd.cli.arguments.groups import FileOptions, Remote
from sketchd.cli.results import output
from sketchd.cli.results.whole_files import whole_file


def learn(
    reading: FileOptions,
    remote: Remote,
    files: Annotated[list[Path], typer.Argument(help="A matrix each, or an npy or npz file with a stack of them.")],
    size: Annotated[int, typer.Option(help="Rows of the sketching matrix.")] = 40,
    k: Annotated[int, typer.Option("-k", help="The rank to be good at.")] = 10,
    method: Annotated[str, typer.Option(help="How to learn.")] = "auto",
    seed: int = 0,
    to: Annotated[Path | None, typer.Option("--output", "-o", help="Save it, for `LearnedSketch.from_bytes`.")] = None,
    name: Annotated[str | None, typer.Option(help="Store it on the server as this operator.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Learn a CountSketch from training matrices, here, and report its error beside a random one's.

    \b
    sketchd learn frames/*.npy --size 40 -k 20 -o frames.operator
    sketchd learn frames.npz --name frames --tenant acme
    """
    import sketch_core as sc

    if to and not to.parent.is_dir():
        raise typer.BadParameter("must be in a folder that exists", param_hint="--output")
    train = [matrix for path in files for matrix in _matrices(path, reading)]
    with output.progress_bar() as progress:
        task = progress.add_task("Learning", total=100)
        operator = sc.learn_sketch(
            train, size, k, seed, method, lambda done: progress.update(task, completed=100 * done)
        )
    if to:
        with whole_file(to) as partial:
            partial.write_bytes(operator.to_bytes())
    if name:
        with remote.connect(writing=True) as client:
            client.import_operator(name, operator.to_bytes())
    if as_json:
        output.print_json(operator.report)
    else:
        output.print_table(["field", "value"], [(field, str(value)) for field, value in operator.report.items()])


def _matrices(path: Path, reading: FileOptions) -> list[Any]:
    from sketchd.cli.arguments.inputs import read_dense
    from sketchd.codecs.arrays import read_npy, read_npz
    from sketchd.formats.unpacking.content import Content

    if path.suffix.lower() in (".npy", ".npz") and (content := Content.of_path(path)).head:
        data = content.buffer()
        arrays = (
            [read_npy(data, str(path))]
            if path.suffix.lower() == ".npy"
            else list(read_npz(data, place=str(path)).values())
        )
        if len(arrays) == 1 and arrays[0].ndim == 3:
            return list(arrays[0])
    return [read_dense(path, reading.checked())]
