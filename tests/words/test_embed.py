import gzip
import json
import lzma
import subprocess
import sys

import numpy as np
import pytest
from gensim.models import KeyedVectors

from sketchd.errors import InvalidInput
from sketchd.words.corpus import Corpus

TEXT = "The café isn’t open.\r\nThe CAFÉ, 42 times!"
WORDS = ["the", "café", "isn't", "open", "the", "café", "times"]
SAVED = {
    "plain": TEXT.encode(),
    "marked": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "decomposed": TEXT.replace("é", "e\u0301").encode(),
    "gz": gzip.compress(TEXT.encode(), mtime=0),
    "xz": lzma.compress(TEXT.encode("utf-16")),
}


def sketchd(*arguments):
    return subprocess.run([sys.executable, "-m", "sketchd", *map(str, arguments)], capture_output=True, text=True)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("chunk", [9, 1000])
def test_counts_do_not_depend_on_how_the_text_is_saved_or_cut(tmp_path, monkeypatch, saved, chunk):
    monkeypatch.setattr("sketchd.words.corpus._CHUNK_CHARACTERS", chunk)
    (tmp_path / "text").write_bytes(SAVED[saved])
    corpus, found, expected = Corpus(tmp_path / "text"), np.zeros((2, 2)), [[2 / 4, 2 + 1 / 3], [2 + 1 / 3, 2 / 4]]
    assert [word for words in corpus.words() for word in words] == WORDS
    for i, j, delta in corpus.cooccurrences(corpus.vocabulary(9, min_count=2), window=4):
        np.add.at(found, (i, j), delta)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("content", "words"), [(TEXT.encode("cp1252"), "--encoding"), (SAVED["gz"][:-9], "decompress")]
)
def test_unreadable_text_says_why(tmp_path, content, words):
    (tmp_path / "text").write_bytes(content)
    with pytest.raises(InvalidInput, match=words):
        Corpus(tmp_path / "text").vocabulary(9, 1)


def test_words_of_one_topic_are_neighbours_and_gensim_agrees(tmp_path):
    rng, topics = np.random.default_rng(0), [["cat", "dog", "fox"], ["red", "blue", "green"], ["one", "two", "six"]]
    text, vectors = tmp_path / "text.txt", tmp_path / "vectors.txt"
    text.write_text("\n".join(" ".join(rng.choice(topics[rng.integers(3)], 30)) for _ in range(200)))
    assert sketchd("embed", text, "-o", vectors, "-k", 3).returncode == 0
    found = json.loads(sketchd("neighbours", vectors, "Cat", "-n", 2, "--json").stdout)["Cat"]
    assert found.keys() == {"dog", "fox"}
    assert found == pytest.approx(
        dict(KeyedVectors.load_word2vec_format(vectors).most_similar("cat", topn=2)), abs=1e-5
    )
    unknown = sketchd("neighbours", vectors, "yak")
    assert unknown.returncode == 3 and "'yak' is not among" in unknown.stderr
