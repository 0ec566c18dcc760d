import json

import numpy as np
import pytest
import scipy.sparse as sp

from sketchd.codecs import messages, values
from sketchd.codecs.arrays import write_npz
from sketchd.errors import InvalidInput
from sketchd.v1 import sketchd_pb2 as pb


@pytest.mark.parametrize("shape", [(40_001,), (3, 20_001), (9001, 3), (0, 5)])
@pytest.mark.parametrize("order", "CF")
def test_a_long_answer_is_written_whole(shape, order):
    array = np.asarray(np.random.default_rng(0).standard_normal(shape), order=order)
    names = [f"n{number}" for number in range(20_000)]
    written = values.write_long_json({"array": array, "names": names, "exact": True})
    assert json.loads(written) == {"array": array.tolist(), "names": names, "exact": True}


def test_sparse_parameters_travel_in_both_binary_forms():
    given = {"rows": sp.csr_array([[0, 2.5, 0], [1, 0, 0]]), "k": 2}
    messages.write_values(message := pb.Values(), given)
    for found in (values.read_npz_values(values.write_npz_values(given)), messages.read_values(message)):
        assert found["rows"].toarray().tolist() == [[0, 2.5, 0], [1, 0, 0]] and found["k"] == 2


def test_sparse_parameters_need_a_shape():
    with pytest.raises(InvalidInput, match=r"rows\.shape: must be two whole numbers"):
        values.read_npz_values(write_npz({"rows.indptr": np.zeros(2, int)}))


@pytest.mark.parametrize(("body", "age"), [(b'{"max_age": 2}', 2), (b'{"max_age": -1}', 0), (b'["max_age"]', 0)])
def test_max_age_is_read_only_where_it_is_sound(body, age):
    assert values.max_age_in(body) == age
