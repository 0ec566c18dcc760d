import bz2
import gzip
import json
import lzma
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from gensim.models import KeyedVectors

from sketchd.errors import InvalidInput
from sketchd.formats.unpacking.content import Content
from sketchd.words.corpus import Corpus
from sketchd.words.pairs import PairCounts
from sketchd.words.tokens import Tokenizer
from sketchd.words.vectors import WordVectors

TEXT = "The café isn’t open.\r\nThe CAFÉ, 42 times!"
WORDS = ["the", "café", "isn't", "open", "the", "café", "times"]
SAVED = {
    "plain": TEXT.encode(),
    "marked": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "decomposed": TEXT.replace("é", "e\u0301").encode(),
    "cp1252": TEXT.encode("cp1252"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "bz2": bz2.compress(TEXT.encode(), 1),
    "gz": gzip.compress(TEXT.encode(), mtime=0),
    "xz": lzma.compress(TEXT.encode("utf-16")),
}


def sketchd(*arguments, **options):
    command = [sys.executable, "-m", "sketchd", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)


def corpus_of(data, name="text", **options):
    return Corpus(Content.of_bytes(name, data.encode() if isinstance(data, str) else data, None), **options)


def counts_of(corpus, vocabulary, window):
    found = np.zeros((len(vocabulary), len(vocabulary)))
    for i, j, delta in corpus.cooccurrences(vocabulary, window):
        np.add.at(found, (i, j), delta)
    return found


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("chunk", [9, 1000])
def test_counts_do_not_depend_on_how_the_text_is_saved_or_cut(monkeypatch, saved, chunk):
    monkeypatch.setattr("sketchd.words.corpus._CHUNK_CHARACTERS", chunk)
    corpus = corpus_of(SAVED[saved])
    assert [word for words in corpus.words() for word in words] == WORDS and corpus.vocabulary(9, min_count=2) == [
        "the",
        "café",
    ]
    np.testing.assert_allclose(counts_of(corpus, ["the", "café"], 4), [[2 / 4, 2 + 1 / 3], [2 + 1 / 3, 2 / 4]])
    np.testing.assert_allclose(counts_of(corpus_of(SAVED[saved], by_line=True), ["the", "café"], 4), [[0, 2], [2, 0]])


@pytest.mark.parametrize(
    "word",
    [
        "किताब",
        "தமிழ்",
        "ข้าว",
        "كَتَبَ",
        "می\u200cخواهم",
        "അവന്\u200d",
        "שָׁלוֹם",
        "צה״ל",
        "col·legi",
        "b12",
        "3d",
        "h2o",
        "한국어",
    ],
)
def test_words_stay_whole(word):
    whole = Tokenizer().normalized(word)
    assert len(whole) == len(word) and Tokenizer().words(f"{word} «{word}», 42 ({word})") == [whole] * 3


def test_case_and_tokenized_text():
    text = "İstanbul'da ΟΔΟΣ co\xadoperate New_York C++ 1984"
    assert Tokenizer().words(text) == ["istanbul'da", "οδος", "cooperate", "new", "york", "c"]
    assert Tokenizer(keeps_case=True).words(text)[:2] == ["İstanbul'da", "ΟΔΟΣ"]
    assert Tokenizer(is_tokenized=True, keeps_case=True).words(text) == text.split()


@pytest.mark.parametrize(
    "line",
    [
        "今天天气很好，我们去公园散步。",
        "わたしは毎日学校へ行きます。",
        "วันนี้อากาศดีมากเราไปเดินเล่น ที่สวนสาธารณะกันเถอะ",
        "acgt" * 20,
    ],
)
def test_text_without_spaces_is_named_as_such(line):
    with pytest.raises(InvalidInput, match=r"no spaces between its words.*--tokenized"):
        corpus_of(f"{line}\n" * 50)


def test_some_text_without_spaces_gets_a_note():
    assert "no spaces" in corpus_of(f"今天天气很好 {'the cat sat ' * 5}\n" * 50).notes[0]
    assert not corpus_of("今天 天气 很 好 ข้าว บ้าน\n" * 50).notes


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl", "a.parquet"])
def test_a_column_of_text(name):
    table = pd.DataFrame({"stars": [5, 1], "review": ["good, good\ntea", "bad tea"]})
    saved = {"a.csv": table.to_csv(index=False), "a.jsonl": table.to_json(orient="records", lines=True)}
    corpus = corpus_of(saved.get(name) or table.to_parquet(), name, column="review")
    np.testing.assert_allclose(counts_of(corpus, ["good", "tea", "bad"], 1), [[2, 1, 0], [1, 0, 1], [0, 1, 0]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"plain " * 30_000 + TEXT.encode("cp1252"), "--encoding"),
        (SAVED["gz"][:-9], "decompress"),
        (pd.DataFrame({"a": ["b"]}).to_parquet(), "--column"),
    ],
    ids=["late", "cut", "table"],
)
def test_unreadable_text_says_why(content, words):
    with pytest.raises(InvalidInput, match=words):
        corpus_of(content).vocabulary(9, 1)


@pytest.mark.parametrize("k", [4, 90])
@pytest.mark.parametrize("memory", [2**26, 150_000], ids=["plain", "sketched"])
def test_the_factors_are_those_of_the_exact_pmi(monkeypatch, k, memory):
    monkeypatch.setattr("sketchd.words.pairs._PAIRS_PER_SUM", 5000)
    rng, counts, exact = np.random.default_rng(0), PairCounts(200, memory), np.zeros((200, 200))
    for _ in range(12):
        i, j = rng.zipf(1.2, (2, 3000)) % 200
        counts.add(i, j, amounts := rng.choice([1.0, 2.0], 3000))
        np.add.at(exact, (np.r_[i, j], np.r_[j, i]), np.tile(amounts, 2))
    assert (counts._sketch is None) == (memory == 2**26)
    totals = exact.sum(axis=0)
    left, values, right = np.linalg.svd(np.log1p(exact / np.outer(totals, totals**0.75 / (totals**0.75).sum())))
    found = counts.factors(k)
    best = left[:, :k] * values[:k] @ right[:k]
    np.testing.assert_allclose(found.left * found.singular_values @ found.right, best, atol=2e-3)


@pytest.mark.parametrize(
    "saved",
    [
        "cat 1 0\nat home 0 1\n2 1 0.1\n",
        "3 2\r\ncat 1 0 \r\nat home 0 1 \r\n2 1 0.1 \r\n\r\n",
        "cat\t1\t0\nat home\t0\t1\n2\t1\t0.1",
    ],
    ids=["GloVe", "word2vec", "tabs"],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_vectors_as_others_save_them(tmp_path, saved, pack):
    (tmp_path / "v").write_bytes(pack(saved.encode()))
    loaded = WordVectors.load(tmp_path / "v")
    assert (loaded.words, loaded.vectors.tolist()) == (["cat", "at home", "2"], [[1, 0], [0, 1], [1, 0.1]])


@pytest.mark.parametrize(
    ("saved", "words"),
    [("a 1 0\nb 1\n", "line 2"), ("3 2\na 1 0\n", "promises 3"), ("a 1\nb nan\n", "line 2"), ("\n", "empty")],
)
def test_bad_vectors(tmp_path, saved, words):
    (tmp_path / "v").write_text(saved)
    with pytest.raises(InvalidInput, match=words):
        WordVectors.load(tmp_path / "v")


def test_words_of_one_topic_are_neighbours_and_gensim_agrees(tmp_path):
    rng, topics = np.random.default_rng(0), [["cat", "dog", "fox"], ["red", "blue", "green"], ["one", "two", "six"]]
    text, vectors = tmp_path / "text.txt", tmp_path / "vectors.txt"
    text.write_text("\n".join(" ".join(rng.choice(topics[rng.integers(3)], 30)) for _ in range(200)))
    assert sketchd("embed", "-", "--by-line", "-o", vectors, "-k", 3, input=text.read_text()).returncode == 0
    found = json.loads(sketchd("neighbours", vectors, "Cat", "-n", 2, "--json").stdout)["Cat"]
    assert found.keys() == {"dog", "fox"}
    assert found == pytest.approx(
        dict(KeyedVectors.load_word2vec_format(vectors).most_similar("cat", topn=2)), abs=1e-5
    )
    unknown = sketchd("neighbours", vectors, "yak")
    assert unknown.returncode == 3 and "'yak' is not among" in unknown.stderr
