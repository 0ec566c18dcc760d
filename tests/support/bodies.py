"""Request bodies as other programs write them."""

import io

import numpy as np
import scipy.sparse as sp


def _saved(save, media_type):
    body = io.BytesIO()
    save(body)
    return {"content": body.getvalue(), "headers": {"Content-Type": media_type}}


def npy(array):
    return _saved(lambda body: np.save(body, array), "application/x-npy")


def npz(**arrays):
    return _saved(lambda body: np.savez_compressed(body, **arrays), "application/x-npz")


def sparse_npz(matrix):
    return _saved(lambda body: sp.save_npz(body, matrix), "application/x-npz")


def raw(content, media_type="application/json", **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    return {"content": content, "headers": {"Content-Type": media_type, **headers}}


def keyed(request, key):
    return request | {"headers": request.get("headers", {}) | {"Idempotency-Key": key}}
