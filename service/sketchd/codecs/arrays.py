"""NumPy's npy and npz formats, read without pickle and without trusting the sizes that they claim."""

import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from sketch_core.errors import quoted
from sketch_core.snapshot import Buffer
from sketch_core.validation import as_indices, as_numbers
from sketchd.errors import InvalidInput, Malformed, TooLarge

Holder = Callable[[IO[bytes], int], Buffer]
"""Gives the bytes of an archive's member, from its stream and its size."""
# NumPy itself refuses a header of over 10,000 bytes.
_HEADER_BYTES = 10_240
# No request needs more than a dozen, and each costs a parse.
_MAX_MEMBERS = 4096


def read_npy(data: Buffer, place: str = "body") -> np.ndarray:
    """A read-only view of the array in `data`."""
    view = memoryview(data).toreadonly()
    head = io.BytesIO(view[:_HEADER_BYTES])
    try:
        major, _ = np.lib.format.read_magic(head)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(head)
    except (ValueError, TypeError, IndexError, SyntaxError, RecursionError, MemoryError, tokenize.TokenError) as error:
        raise Malformed(f"is not an npy array ({str(error)[:100]})", place) from None
    if dtype.hasobject or dtype.names or dtype.subdtype or not dtype.itemsize:
        raise InvalidInput(f"must be a plain array of numbers, not one of type {quoted(str(dtype))}", place)
    values = view[head.tell() :]
    expected = math.prod(shape) * dtype.itemsize
    if len(values) != expected or min(shape, default=0) < 0:
        cause = f"its header promises {expected:,} bytes of shape {quoted(shape)}, but {len(values):,} follow"
        raise Malformed(cause, place)
    try:
        return np.frombuffer(values, dtype).reshape(shape, order="F" if fortran else "C")
    except (ValueError, TypeError, OverflowError):
        raise Malformed(f"has the impossible shape {quoted(shape)}", place) from None


def read_npz(data: Buffer, max_bytes: int | None = None, place: str = "body") -> dict[str, np.ndarray]:
    """The arrays in `data` by name, refused unread if they would unpack to more than `max_bytes`."""
    return unpack_npz(io.BytesIO(data), lambda stream, size: stream.read(size), max_bytes, place)


def unpack_npz(file: IO[bytes], hold: Holder, max_bytes: int | None, place: str) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if len(members) > _MAX_MEMBERS:
                raise TooLarge(f"holds {len(members):,} arrays, past the limit of {_MAX_MEMBERS:,}", place)
            if max_bytes is not None and (size := sum(member.file_size for member in members)) > max_bytes:
                raise TooLarge(f"unpacks to {size:,} bytes, past the limit of {max_bytes:,}", place)
            return {m.filename.removesuffix(".npy"): _read_member(archive, m, hold) for m in members}
    except InvalidInput:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, OverflowError) as error:
        raise Malformed(f"is not an npz archive ({str(error)[:100]})", place) from None


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, hold: Holder) -> np.ndarray:
    name = member.filename.removesuffix(".npy")[:60]
    # zipfile bounds the output of deflate alone, and only for a read of a given size.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Malformed("is compressed in a way that NumPy does not write", name)
    with archive.open(member) as stream:
        return read_npy(hold(stream, member.file_size), name)


def write_npy(array: np.ndarray) -> bytes:
    array = np.ascontiguousarray(array)
    head = io.BytesIO()
    np.lib.format.write_array_header_1_0(head, np.lib.format.header_data_from_array_1_0(array))
    return b"".join([head.getvalue(), array.reshape(-1).view(np.uint8).data])


def write_npz(arrays: Mapping[str, Any]) -> bytes:
    body = io.BytesIO()
    np.savez(body, allow_pickle=False, **arrays)
    return body.getvalue()


def csr_from_parts(parts: Mapping[str, Any], width: int, place: str = "rows") -> sp.csr_array:
    """Sparse rows from "indptr", "indices" and "data", with each part checked."""
    require_keys(parts, ("indptr", "indices", "data"), place)
    data = np.atleast_1d(as_numbers(parts["data"], f"{place}.data")).astype(np.float64, copy=False)
    indices = as_indices(parts["indices"], width, f"{place}.indices")
    if data.shape != indices.shape:
        raise InvalidInput(f"indices and data must be equally long, not {indices.shape} and {data.shape}", place)
    indptr = as_indices(parts["indptr"], len(data) + 1, f"{place}.indptr")
    if not len(indptr) or indptr[0] != 0 or indptr[-1] != len(data) or (np.diff(indptr) < 0).any():
        raise InvalidInput(f"must rise from 0 to {len(data)}, the length of data", f"{place}.indptr")
    return sp.csr_array((data, indices, indptr), shape=(len(indptr) - 1, width))


def is_scipy_sparse(arrays: Mapping[str, np.ndarray]) -> bool:
    return "format" in arrays and "shape" in arrays


def sparse_layout(arrays: Mapping[str, np.ndarray], max_rows: int, place: str) -> tuple[str, int, int]:
    """The format, height and width of what `scipy.sparse.save_npz` wrote."""
    shape = as_indices(arrays["shape"], 2**31, f"{place}.shape").tolist()
    if len(shape) not in (1, 2) or arrays["format"].size != 1:
        raise InvalidInput(f"must be a sparse matrix, not an array of shape {quoted(shape)}", place)
    height, width = [1, *shape][-2:]
    if height > max_rows:
        raise TooLarge(f"has {height:,} rows, past the limit of {max_rows:,} for one batch", place)
    layout = arrays["format"].item()
    layout = layout.decode(errors="replace") if isinstance(layout, bytes) else layout
    if layout not in ("csr", "csc", "coo"):
        raise InvalidInput(f"the sparse format {quoted(layout)} is not read; save matrix.tocsr() instead", place)
    return layout, height, width


def scipy_sparse(arrays: Mapping[str, np.ndarray], max_rows: int, place: str = "rows") -> sp.csr_array:
    """That matrix, whole. SciPy's own loader would trust its indices."""
    layout, height, width = sparse_layout(arrays, max_rows, place)
    if layout == "csr":
        matrix = csr_from_parts(arrays, width, place)
    elif layout == "csc":
        matrix = csr_from_parts(arrays, height, place).T.tocsr()
    else:
        row, column, data = coordinates_of(arrays, place)
        places = as_indices(row, height, f"{place}.row"), as_indices(column, width, f"{place}.col")
        matrix = sp.csr_array((data.astype(np.float64), places), shape=(height, width))
    if matrix.shape != (height, width):
        raise InvalidInput(f"its indptr describes the shape {matrix.shape}, not {(height, width)}", place)
    return matrix


def coordinates_of(arrays: Mapping[str, np.ndarray], place: str) -> list[np.ndarray]:
    """The rows, columns and values of the coo format, with the indices still unchecked."""
    if "coords" in arrays and arrays["coords"].ndim == 2 and len(coords := arrays["coords"]) in (1, 2):
        rows = coords[0] if len(coords) == 2 else np.broadcast_to(0, coords[0].shape)
        arrays = {**arrays, "row": rows, "col": coords[-1]}
    return equal_vectors(arrays, ("row", "col", "data"), place)


def equal_vectors(arrays: Mapping[str, np.ndarray], keys: tuple[str, ...], place: str) -> list[np.ndarray]:
    require_keys(arrays, keys, place)
    vectors = [np.atleast_1d(as_numbers(arrays[key], f"{place}.{key}")) for key in keys]
    if any(vector.shape != (len(vectors[0]),) for vector in vectors):
        shapes = ", ".join(str(vector.shape) for vector in vectors)
        raise InvalidInput(f"{', '.join(keys)} must be flat and equally long, not of shapes {shapes}", place)
    return vectors


def require_keys(found: Mapping[str, Any], keys: tuple[str, ...], place: str) -> None:
    if missing := [key for key in keys if key not in found]:
        raise InvalidInput(f"needs {', '.join(keys)}, but has no {', '.join(missing)}", place)
