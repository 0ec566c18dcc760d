"""`make bounds` also catches the loops' own loads and stores, which numba's checks do not see."""

import numba
import numpy as np
import pytest

from sketch_core.jit.compiled import load_word
from sketch_core.jit.simd import load, store


@numba.njit(boundscheck=True)
def copy_vector(values, source, target):
    store(values, target, load(values, source, 4))


@numba.njit(boundscheck=True)
def word_at(data, offset):
    return load_word(data, offset)


def test_an_access_that_leaves_its_array_raises():
    values = np.arange(12.0)[2:10]
    copy_vector(values, 4, 0)
    assert values.tolist() == [6, 7, 8, 9] * 2 and word_at(np.eye(1, 9, 1, np.uint8)[0], 1) == 1
    for source, target in (5, 0), (0, 5), (-1, 0):
        with pytest.raises(IndexError):
            copy_vector(values, source, target)
    with pytest.raises(IndexError):
        word_at(np.zeros(9, np.uint8), 2)
