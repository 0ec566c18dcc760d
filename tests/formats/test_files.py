import bz2
import contextlib
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

from sketch_core import Labels
from sketchd.errors import InvalidInput, TooLarge
from sketchd.formats.files import joined, open_content
from sketchd.formats.sources import ReadOptions, Target
from sketchd.formats.unpacking.content import Content

TABLE = np.array([[1.5, 2, -3], [0, 0, 0], [4, 1250.25, 6], [7, 0, 0.5], [-1, 0, 2.75]])
LINES = [",".join(f"{value:g}" for value in row) for row in TABLE]
BODY = "\n".join(LINES) + "\n"


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def spoiled(row, column, value):
    table = TABLE.copy()
    table[row, column] = value
    return table


def workbook(file, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def read(content, name="a.csv", target=None, **options):
    data = content.encode() if isinstance(content, str) else content
    source = open_content(Content.of_bytes(name, data, target and target.max_bytes), ReadOptions(**options), target)
    return joined(list(source.batches()), 0)


NAMES = ("größe", "b", "c")
FRAME = pd.DataFrame(TABLE, columns=NAMES)
HEADED = ",".join(NAMES) + "\n" + BODY
GERMAN = HEADED.replace(",", ";").replace(".", ",")
ATTRIBUTES = "".join(f"@attribute '{name}' real\n" for name in NAMES)
SPARSE_ROWS = "".join(
    "{" + ", ".join(f"{at} {value}" for at, value in enumerate(row) if value) + "}\n" for row in TABLE
)
NAMED_FILES = {
    "german.csv": GERMAN.encode("cp1252"),
    "thousands.csv": ("sep=;\n" + GERMAN.replace("1250", "1.250")).encode(),
    "quoted.csv": HEADED.replace("1250.25", '"1,250.25"').replace("-", "\u2212").encode(),
    "unicode.txt": HEADED.replace(",", "\t").encode("utf-16"),
    "unmarked.tsv": HEADED.replace(",", "\t").encode("utf-16-le"),
    "titled.csv": f"Sensor export,,\nMade on Monday\n,,\n{HEADED},,\n\n".encode(),
    "trailing.csv": HEADED.replace("\n", ",\n").encode(),
    "index.csv": FRAME.to_csv().encode(),
    "r.txt": FRAME.to_csv(sep=" ", index_label=False).encode(),
    "aligned.txt": FRAME.to_string(index=False).encode(),
    "PACKED.CSV.GZ": gzip.compress(HEADED.encode()),
    "packed.bz2": bz2.compress(HEADED.encode()),
    "packed.parquet.xz": lzma.compress(FRAME.to_parquet()),
    "packed.csv.zst": pa.compress(HEADED.encode(), "zstd", asbytes=True),
    "packed.zip": zipped(
        {"README.txt": "Sensors", "__MACOSX/._a.csv": "\0", "d/a.csv.gz": gzip.compress(HEADED.encode())}
    ),
    "colons.dat": HEADED.replace(",", "::").encode(),
    "comment.txt": saved(np.savetxt, TABLE, header="Run 7: calibration\ngröße b c", encoding="utf-8"),
    "levels.csv": FRAME.set_index([[1, 1, 2, 2, 2], list("vwxyz")]).to_csv().encode(),
    "weka.arff": f"% a\n@relation r\n{ATTRIBUTES}@DATA\n% it's data\n{BODY}%\n".encode(),
    "sparse.arff": f"@relation r\n{ATTRIBUTES}@data\n{SPARSE_ROWS}".encode(),
    **{f"{orient}.json": FRAME.to_json(orient=orient).encode() for orient in ("columns", "index", "split", "table")},
    "labelled.json": FRAME.set_axis(pd.date_range("2024", periods=5)).to_json(date_format="iso").encode(),
    "records.jsonl": FRAME.to_json(orient="records", lines=True).encode(),
    "records.json": FRAME.to_json(orient="records", indent=1).encode(),
    "labelled.parquet": FRAME.set_axis(list("vwxyz")).to_parquet(),
    "a.feather": saved(FRAME.to_feather),
    "index.xlsx": saved(FRAME.to_excel),
    "titled.XLSX": saved(workbook, [["Report"], [], [None, *NAMES], *([None, *row] for row in TABLE.tolist())]),
}
ROW_FILES = NAMED_FILES | {
    "savetxt": saved(np.savetxt, TABLE, header="made by a program"),
    "lists.ndjson": "\n".join(map(json.dumps, TABLE.tolist())).encode(),
    "embeddings.parquet": saved(lambda file: pa.parquet.write_table(pa.table({"v": TABLE.tolist()}), file)),
    "numbered.csv": pd.DataFrame(TABLE).to_csv(index=False).encode(),
    "numbered.json": pd.DataFrame(TABLE).to_json(orient="split").encode(),
    "word2vec.txt": (
        "5 3\n"
        + "".join(f"{word} {line} \n" for word, line in zip('"#,7a', LINES, strict=True))
        .replace(",", " ")
        .replace("\n  ", "\n, ")
    ).encode(),
    "array.mtx": saved(scipy.io.mmwrite, TABLE),
    "coordinate.mtx.gz": gzip.compress(saved(scipy.io.mmwrite, sp.coo_array(TABLE))),
    "zero.svm": saved(lambda file: dump_svmlight_file(TABLE, np.arange(5), file, query_id=np.ones(5, int))),
    "one.txt": saved(lambda file: dump_svmlight_file(TABLE, np.arange(5), file, zero_based=False, comment="x")),
    "plain.npy": saved(np.save, TABLE),
    "fortran.NPY": saved(np.save, np.asfortranarray(TABLE, ">f4")),
    "dense.npz": saved(np.savez_compressed, anything=TABLE),
    "csr.npz": saved(sp.save_npz, sp.csr_array(TABLE)),
    "csc.npz": saved(sp.save_npz, sp.csc_matrix(TABLE)),
    "coo.npz": saved(sp.save_npz, sp.coo_array(TABLE)),
    "bare.csv": BODY.strip().encode(),
    "header.csv": f'größe,"b,\nc",d\n{BODY}'.encode(),
    "excel.CSV": BODY.replace("\n", "\r\n").encode("utf-8-sig"),
    "old-mac.csv": BODY.replace("\n", "\r").encode(),
    "gaps.csv": ("\n" + BODY.replace("\n", "\n\n").replace(",", ", ")).encode(),
    "pandas.csv": (",0,1,2\n" + "".join(f"r{at},{line}\n" for at, line in enumerate(LINES))).encode(),
}
BAD_FILES = {
    "nan.npy": (saved(np.save, spoiled(3, 1, np.nan)), "rows[3][1]: must be finite"),
    "cube.npy": (saved(np.save, np.ones((2, 2, 2))), "shape (2, 2, 2)"),
    "complex.npy": (saved(np.save, TABLE * 1j), "complex values"),
    "text.npy": (saved(np.save, np.array([["a"]])), "must be a number"),
    "pickle.npy": (saved(np.save, np.array([{}])), "plain array of numbers"),
    "cut.npy": (saved(np.save, TABLE)[:-8], "promises"),
    "not.npz": (BODY.encode(), "not an npz archive"),
    "two.npz": (saved(np.savez, a=TABLE, b=TABLE), "['a', 'b']"),
    "inf.npz": (saved(sp.save_npz, sp.csr_array(spoiled(4, 2, np.inf))), "rows[4][2]: must be finite"),
    "outside.npz": (saved(np.savez, i=[0, 2], j=[0, 0], delta=[1, 1], shape=[2, 2]), "i[1]: must be from 0 to 1"),
    "word.csv": (f"a,b,c\n{BODY}\n1,x,3\n".encode(), "line 8, column 2 ('b'): must be a number, not 'x'"),
    "hole.csv": (f"{BODY}1,,3\n".encode(), "line 6, column 2: is missing"),
    "nan.csv": (f"{BODY}1,2,NaN\n".encode(), "line 6, column 3: is missing; give --missing"),
    "huge.csv": (f"{BODY}1e999,2,3\n".encode(), "line 6, column 1: must be finite"),
    "ragged.csv": (f"{BODY}1,2\n".encode(), "line 6: has 2 values"),
    "mixed.csv": (f"1,x,3\n{BODY}".encode(), "--header"),
    "numbered.csv": (b"0,1,2\n3,4,5\n", "--header"),
    "fraction.csv": (b"i,j,delta\n0,0,1\n0,1.5,1\n", "line 3, column 2 ('j'): must be a whole number"),
    "dates.csv": (b"when,x\n2024-01-02,1\n", "line 2, column 1 ('when'): must be a number, not '2024-01-02'; choose"),
    "dates.parquet": (FRAME.assign(c=pd.Timestamp(0)).to_parquet(), "row 1, column 3 ('c'): must be a number"),
    "either.csv": (b"a;b\n1.234;5\n", "line 2, column 1 ('a'): '1.234' depends on the decimal mark"),
    "either.tsv": (b"a\tb\n1,234\t5\n", "--decimal"),
    "late.csv": (b"a;b\n" + b"1;2\n" * 300 + b"1.234;5\n", "line 302, column 1"),
    "late-column.csv": (b"1,2,\n" * 300 + b"1,2,3\n", "line 301: has a value in column 3"),
    "late-latin.csv": (b"a\n" + b"1\n" * 70_000 + b"\xe9\n", "line 70002: is not utf-8"),
    "twice.csv": (b"a,a\n1,2\n", "two columns are named"),
    "complex.csv": (b"a,b\n1,(1+2j)\n", "complex"),
    "complex.mtx": (saved(scipy.io.mmwrite, TABLE * 1j), "complex"),
    "comma.mtx": (b"%%MatrixMarket matrix array real general\n1 1\n1,5\n", "line 3"),
    "outside.mtx": (b"%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n\n% note\n3 1 1\n", "line 6: must"),
    "short.mtx": (b"%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n2 1", "line 4: must be a row, a"),
    "long.mtx": (b"%%MatrixMarket matrix array real general\n1 1\n1\n2\n", "more than the 1 entries"),
    "nan.mtx": (b"%%MatrixMarket matrix array real general\n2 1\n1\nnan\n", "line 4: must be finite"),
    "oblong.mtx": (b"%%MatrixMarket matrix coordinate real symmetric\n3 2 0\n", "line 2: a symmetric"),
    "late.npz": (saved(np.savez, i=[0] * 99, j=[0] * 98 + [-1], delta=[1] * 99), "j[98]: must be from 0"),
    "falling.npz": (
        saved(np.savez, format="csr", shape=[3, 2], indptr=[0, 2, 1, 2], indices=[0, 1], data=[1, 1]),
        "indptr: must be 4 integers that rise",
    ),
    "boast.mtx": (b"%%MatrixMarket matrix coordinate real general\n9 9 9999999999\n", "promises"),
    "bad.svm": (b"1 1:2\n1 2:x\n", "line 2: must be index:value"),
    "broken.jsonl": (b"[1]\n\n[2\n", "line 3"),
    "sheets.xlsx": (saved(workbook, [[1]], [[2]]), "--sheet"),
    "cut.parquet": (FRAME.to_parquet()[:-9], "Parquet"),
    "cut.csv.gz": (gzip.compress(BODY.encode())[:-9], "decompress"),
    "picture.png": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither text"),
    "blank.csv": (b"\n\n", "is empty"),
    "empty.npy": (b"", "is empty"),
}


@pytest.mark.parametrize("batch_bytes", [1, 2**20])
@pytest.mark.parametrize("name", ROW_FILES)
def test_each_form_gives_the_same_rows(tmp_path, name, batch_bytes):
    (tmp_path / name).write_bytes(ROW_FILES[name])
    source = open_content(Content.of_path(tmp_path / name), target=Target(batch_bytes=batch_bytes))
    assert (source.holds, source.shape[1]) == ("rows", 3)
    assert name not in NAMED_FILES or source.column_names == NAMES
    for _ in range(2):
        blocks = [batch.rows.toarray() if sp.issparse(batch.rows) else batch.rows for batch in source.batches()]
        np.testing.assert_array_equal(np.vstack(blocks), TABLE)
        assert (len(blocks) == 1) == (batch_bytes == 2**20)


@pytest.mark.parametrize("batch_bytes", [1, 2**20])
@pytest.mark.parametrize("name", BAD_FILES)
def test_a_fault_is_named_by_its_place_in_the_file(tmp_path, name, batch_bytes):
    content, message = BAD_FILES[name]
    batch_bytes = max(batch_bytes, len(content) // 10)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InvalidInput) as raised:
        list(open_content(Content.of_path(tmp_path / name), target=Target(batch_bytes=batch_bytes)).batches())
    assert name in raised.value.place and message in str(raised.value)


@pytest.mark.parametrize(
    ("content", "options", "rows"),
    [
        ("0,1\n2,3\n", {"header": True}, [[2, 3]]),
        ("0,1\n2,3\n", {"header": False}, [[0, 1], [2, 3]]),
        ("a;b\n1.234;5\n", {"decimal": ","}, [[1234, 5]]),
        ("a;b\n1.234;5\n", {"decimal": "."}, [[1.234, 5]]),
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("a,b\n1,NA\n,\n3,4\n", {"missing": "skip"}, [[3, 4]]),
        ("a,b\n1,\n,\n3,4\n", {"missing": "-9"}, [[1, -9], [3, 4]]),
        ("when,a,b\n2024-01-02,1,2\n", {"columns": "b,2"}, [[2, 1]]),
        ("x 1 2\ny 3 4\n", {"columns": "2-3"}, [[1, 2], [3, 4]]),
        ("9,9\n1,2\n", {"skip_lines": 1}, [[1, 2]]),
    ],
)
def test_an_option_settles_each_doubt(content, options, rows):
    assert read(content, **options).rows.tolist() == rows


@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric"])
@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
def test_matrix_market_fills_in_the_other_triangle(symmetry, form):
    matrix = TABLE[:3] + TABLE[:3].T * (1 if symmetry == "symmetric" else -1)
    rows = read(saved(scipy.io.mmwrite, form(matrix), symmetry=symmetry), "a.mtx").rows
    np.testing.assert_array_equal(sp.csr_array(rows).toarray(), matrix)


def test_names_align_a_later_file():
    target = Target("rows", (None, 2), Labels(columns=("a", "b")), True)
    assert read("a,b\n1,2\n").new_labels == target.labels
    assert read("b,a\n2,1\n", target=target).rows.tolist() == [[1, 2]]
    for content, words in [("a,c\n1,2\n", "'b': is missing"), ("a,b,c\n1,2,3\n", "'c': is not one of")]:
        with pytest.raises(InvalidInput, match=words):
            read(content, target=target)
    with pytest.raises(InvalidInput, match="--base"):
        read("0 1:5\n", "a.svm", target)
    assert read("0 1:5\n", "a.svm", target, base=0).rows.toarray().tolist() == [[0, 5]]


def test_triples_with_indices_and_with_text_ids():
    for content, name in [
        ("delta,j,i\n0.5,1,4\n-2,6,0\n", "a.csv"),
        (saved(np.savez, i=[4, 0], j=[1, 6], delta=[0.5, -2]), "a.npz"),
    ]:
        batch = read(content, name)
        assert (*batch.i, *batch.j, *batch.delta) == (4, 0, 1, 6, 0.5, -2)
        with pytest.raises(InvalidInput, match="from 0 to 5"):
            read(content, name, Target(shape=(5, 6)))
    ratings = "when,user,item,stars\nmon,ann,007,4\ntue,NA,7,5\n,,,\nwed, ann ,7,1\n"
    target = Target("updates", (3, 2), Labels(("bo",), ("7",)), True)
    batch = read(ratings, target=target, triples="user,item,stars")
    assert (*batch.i, *batch.j, *batch.delta) == (1, 2, 1, 1, 0, 0, 4, 5, 1)
    assert batch.new_labels == Labels(("ann", "NA"), ("007",))
    with pytest.raises(InvalidInput, match=r"line 6, column 2 \('user'\): 'cy' is one id more"):
        read(ratings + "thu,cy,7,2\n", target=target, triples="user,item")


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(b"0\n" * 10**6),
        pd.DataFrame({"a": np.zeros(10**6)}).to_parquet(),
        saved(workbook, [[0] * 99] * 99),
    ],
    ids=["gz", "parquet", "xlsx"],
)
def test_what_unpacks_past_the_limit_is_refused(content):
    with pytest.raises(TooLarge):
        read(content, "a", Target(max_bytes=10**5))


@pytest.mark.parametrize("name", ROW_FILES)
def test_a_mangled_file_is_read_or_refused_with_a_message(name):
    rng, intact = np.random.default_rng(0), read(ROW_FILES[name], name)
    assert len(intact) == len(TABLE)
    for _ in range(25):
        data = np.frombuffer(ROW_FILES[name], np.uint8).copy()
        data[rng.integers(len(data), size=3)] = rng.choice(list(b'\0\n",;#-1e \xff'), 3)
        with contextlib.suppress(InvalidInput):
            read(data.tobytes(), name, Target(max_bytes=10**7))
