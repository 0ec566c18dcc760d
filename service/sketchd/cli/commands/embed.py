"""`sketchd embed` and `sketchd neighbours`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sketchd.cli.arguments.options import AsJson
from sketchd.cli.results.output import note_inexact, print_json, print_note, print_table, progress_bar
from sketchd.cli.results.whole_files import whole_file

if TYPE_CHECKING:
    from sketchd.words.vectors import WordVectors


def embed(
    text: Annotated[
        Path,
        typer.Argument(exists=True, dir_okay=False, allow_dash=True, help="Text, perhaps compressed; - for a pipe."),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="word2vec text, or .parquet.")] = Path("vectors.txt"),
    k: Annotated[int, typer.Option("-k", min=1, max=2000, help="Numbers for each word.")] = 100,
    vocabulary: Annotated[int, typer.Option(min=2, help="How many of the commonest words to keep.")] = 10_000,
    min_count: Annotated[int, typer.Option(min=1, help="Leave out words seen fewer times.")] = 5,
    window: Annotated[int, typer.Option(min=1, max=50, help="How far apart two words may be.")] = 5,
    memory: Annotated[str, typer.Option(help="For the counts, which are exact while they fit.")] = "512MiB",
    encoding: Annotated[str | None, typer.Option(help="Where it is not detected, such as cp1252.")] = None,
    tokenized: Annotated[bool, typer.Option("--tokenized", help="All that stands between spaces is a word.")] = False,
    keep_case: Annotated[bool, typer.Option("--keep-case", help="Tell Apple from apple.")] = False,
    by_line: Annotated[bool, typer.Option("--by-line", help="Windows stop at the end of each line.")] = False,
    column: Annotated[str | None, typer.Option(help="Read this column of a table, each cell as a line.")] = None,
    neighbours: Annotated[list[str] | None, typer.Option(metavar="WORD", help="Also print its neighbours.")] = None,
    as_json: AsJson = False,
) -> None:
    """Word vectors from text: the factors of the PMI of its co-occurrence counts.

    \b
    sketchd embed corpus.txt.xz -o vectors.txt --neighbours king
    """
    from sketch_core.spec import parse_bytes
    from sketchd.errors import InvalidInput
    from sketchd.words.corpus import Corpus
    from sketchd.words.pairs import PairCounts
    from sketchd.words.tokens import Tokenizer
    from sketchd.words.vectors import WordVectors

    if not output.parent.is_dir() or (output.exists() and text.exists() and output.samefile(text)):
        raise InvalidInput("must be in a folder that exists, and not be the text itself", "--output")
    try:
        budget = parse_bytes(memory)
    except ValueError as error:
        raise InvalidInput(str(error), "--memory") from None
    with progress_bar() as progress:
        task = progress.add_task("Counting words", total=None)
        tokenizer = Tokenizer(tokenized, keep_case)
        advance = functools.partial(progress.advance, task)
        corpus = Corpus(text, encoding, advance, tokenizer=tokenizer, column=column, by_line=by_line)
        for note in corpus.notes:
            print_note(note)
        words = corpus.vocabulary(vocabulary, min_count)
        if len(words) < 2:
            raise InvalidInput(f"has fewer than two words that occur {min_count} times; lower --min-count", str(text))
        progress.reset(task, description="Counting pairs", total=progress.tasks[0].completed)
        counts = PairCounts(len(words), budget)
        for batch in corpus.pairs(words, window):
            counts.add(*batch)
        progress.add_task("Factoring", total=None)
        factors = counts.factors(min(k, len(words)))
    vectors = WordVectors.of_factors(words, factors)
    _save(vectors, output)
    note_inexact(vars(factors), "the sketch")
    source = "exact" if factors.exact else "sampled"
    summary = {"words": len(words), "k": vectors.vectors.shape[1], "exact": factors.exact, "output": str(output)}
    if as_json:
        print_json(summary | {"neighbours": {word: dict(vectors.neighbours(word)) for word in neighbours or ()}})
        return
    print(f"Wrote {len(words):,} vectors of {summary['k']} numbers, from {source} counts.")
    if neighbours:
        _print_neighbours(vectors, neighbours, 10)


def neighbours(
    vectors: Annotated[
        Path,
        typer.Argument(
            exists=True, dir_okay=False, allow_dash=True, help="word2vec or GloVe text, perhaps compressed."
        ),
    ],
    words: Annotated[list[str], typer.Argument()],
    count: Annotated[int, typer.Option("-n", min=1, help="How many for each word.")] = 10,
    encoding: Annotated[str | None, typer.Option(help="Where it is not detected, such as cp1252.")] = None,
    as_json: AsJson = False,
) -> None:
    """The words whose vectors are nearest, by cosine.

    \b
    sketchd neighbours vectors.txt king river
    """
    from sketchd.words.vectors import WordVectors

    loaded = WordVectors.load(vectors, encoding, print_note)
    if as_json:
        print_json({word: dict(loaded.neighbours(word, count)) for word in words})
    else:
        _print_neighbours(loaded, words, count)


def _save(vectors: "WordVectors", to: Path) -> None:
    if to.suffix.lower() == ".parquet":
        from sketchd.cli.results import writers

        writers.write([[writers.column("word", vectors.words), writers.list_column("vector", vectors.vectors)]], to)
    else:
        with whole_file(to) as partial:
            vectors.save(partial)


def _print_neighbours(vectors: "WordVectors", words: list[str], count: int) -> None:
    rows = [(word, ", ".join(other for other, _ in vectors.neighbours(word, count))) for word in words]
    print_table(["word", "neighbours"], rows)
