import io

import numpy as np
import pytest
import scipy.sparse as sp

from sketchd.errors import InvalidInput
from sketchd.formats.files import open_file, smallest_shape
from sketchd.formats.sources import ReadOptions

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


ROW_FILES = {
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
    "nan.csv": (f"{BODY}1,2,NaN\n".encode(), "line 6, column 3: must be finite"),
    "huge.csv": (f"{BODY}1e999,2,3\n".encode(), "line 6, column 1: must be finite"),
    "ragged.csv": (f"{BODY}1,2\n".encode(), "line 6: has 2 values"),
    "mixed.csv": (f"1,x,3\n{BODY}".encode(), "--header"),
    "numbered.csv": (f"0,1,2\n{BODY}".encode(), "--header"),
    "semicolons.csv": (BODY.replace(",", ";").replace(".", ",").encode(), "commas"),
    "wide.csv": (BODY.encode("utf-16"), "UTF-8"),
    "fraction.csv": (b"i,j,delta\n0,0,1\n0,1.5,1\n", "line 3, column 2 ('j'): must be a whole number"),
    "blank.csv": (b"\n\n", "is empty"),
    "empty.npy": (b"", "is empty"),
    "table.doc": (BODY.encode(), "must end in"),
}


@pytest.mark.parametrize("batch_bytes", [1, 64, 2**20])
@pytest.mark.parametrize("name", ROW_FILES)
def test_each_form_gives_the_same_rows(tmp_path, name, batch_bytes):
    (tmp_path / name).write_bytes(ROW_FILES[name])
    source = open_file(tmp_path / name, ReadOptions(batch_bytes=batch_bytes))
    assert (source.holds, source.shape[1]) == ("rows", 3)
    for _ in range(2):
        blocks = [batch.rows.toarray() if sp.issparse(batch.rows) else batch.rows for batch in source.batches()]
        np.testing.assert_array_equal(np.vstack(blocks), TABLE)
        assert (len(blocks) == 1) == (batch_bytes == 2**20)


@pytest.mark.parametrize("batch_bytes", [1, 2**20])
@pytest.mark.parametrize("name", BAD_FILES)
def test_a_fault_is_named_by_its_place_in_the_file(tmp_path, name, batch_bytes):
    content, message = BAD_FILES[name]
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InvalidInput) as raised:
        list(open_file(tmp_path / name, ReadOptions(batch_bytes=batch_bytes)).batches())
    assert name in raised.value.place and message in str(raised.value)


@pytest.mark.parametrize("name", ["updates.csv", "updates.npz"])
def test_updates_are_found_by_name(tmp_path, name):
    (tmp_path / "updates.csv").write_text("delta,j,i\n0.5,1,4\n-2,6,0\n")
    np.savez(tmp_path / "updates.npz", i=[4, 0], j=[1, 6], delta=[0.5, -2])
    source = open_file(tmp_path / name, ReadOptions(batch_bytes=1))
    assert [(*b.i, *b.j, *b.delta) for b in source.batches()] == [(4, 1, 0.5), (0, 6, -2)]
    assert (source.shape, smallest_shape(source)) == (None, (5, 7))
    with pytest.raises(InvalidInput, match="from 0 to 5"):
        list(open_file(tmp_path / name, ReadOptions(shape=(5, 6))).batches())


@pytest.mark.parametrize(("header", "count"), [(True, 5), (False, 6)])
def test_an_option_settles_an_unclear_header(tmp_path, header, count):
    (tmp_path / "a.csv").write_text(f"0,1,2\n{BODY}")
    assert sum(map(len, open_file(tmp_path / "a.csv", ReadOptions(header)).batches())) == count
