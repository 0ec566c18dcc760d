"""`SketchPCA`, for scikit-learn pipelines. Needs the `sklearn` extra."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from sketch_core.covariance import FrequentDirections, pca
from sketch_core.covariance.spec import DEFAULT_SIZE, Method
from sketch_core.errors import SketchError
from sketch_core.results import Factors
from sketch_core.validation import as_count, as_rows

_INPUT: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
_FITTED = {
    "components_": "right",
    "singular_values_": "singular_values",
    "mean_": "mean",
    "explained_variance_": "explained_variance",
    "explained_variance_ratio_": "explained_variance_ratio",
    "error_bound_": "error_bound",
}


class SketchPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Takes the place of `IncrementalPCA`, with its attributes, and `error_bound_` and `sketch_` besides.

    Batches may be sparse and of any height. `size` is the sketch's: by default twice `n_components`, and at least 64.
    `n_components=None` keeps as many as the sketch has. `copy` and `batch_size` are accepted and have no effect.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        whiten: bool = False,
        size: int | None = None,
        method: Method = "auto",
        half_life: float | None = None,
        window: int | None = None,
        seed: int = 0,
        copy: bool = True,
        batch_size: int | None = None,
    ) -> None:
        self.n_components, self.whiten, self.size, self.method = n_components, whiten, size, method
        self.half_life, self.window, self.seed, self.copy, self.batch_size = half_life, window, seed, copy, batch_size

    def fit(self, X: Any, y: Any = None) -> Self:
        self.__dict__.pop("sketch_", None)
        return self.partial_fit(X)

    def partial_fit(self, X: Any, y: Any = None, check_input: bool = True) -> Self:
        first = not hasattr(self, "sketch_")
        rows = validate_data(self, X, reset=first, **_INPUT)
        sketch = self._new_sketch(rows.shape[1]) if first else self.sketch_
        sketch.update(rows)
        self.sketch_: FrequentDirections = sketch
        self.n_components_ = self._n_features_out = self.n_components or min(sketch.spec.size, sketch.spec.dim)
        self.n_samples_seen_ = sketch.summary()["rows"]
        self._found: list[Factors] = []  # factored when first needed, not after every batch
        return self

    def transform(self, X: Any) -> np.ndarray:
        factors = self._factors()
        rows = validate_data(self, X, reset=False, **_INPUT)
        return pca.project(factors, as_rows(rows, rows.shape[1]), self.whiten).astype(rows.dtype, copy=False)

    def inverse_transform(self, X: Any) -> np.ndarray:
        coordinates = as_rows(check_array(X.toarray() if sp.issparse(X) else X), self.n_components_, "X")
        return pca.reconstruct(self._factors(), coordinates, self.whiten)

    @property
    def noise_variance_(self) -> float:
        """The mean variance of the directions that are left out."""
        variances, shares = self.explained_variance_, self.explained_variance_ratio_
        rest = self.sketch_.spec.dim - len(variances)
        return max(float(variances.sum() / shares.sum() - variances.sum()), 0) / rest if rest and shares.any() else 0.0

    def __getattr__(self, name: str) -> Any:
        if name not in _FITTED or "sketch_" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._factors(), _FITTED[name])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _new_sketch(self, dim: int) -> FrequentDirections:
        wanted = 1 if self.n_components is None else as_count(self.n_components, "n_components")
        size = max(2 * wanted, DEFAULT_SIZE) if self.size is None else self.size
        if wanted > min(dim, size):
            raise SketchError(f"must be at most size={size} and n_features={dim}, not {wanted}", "n_components")
        return FrequentDirections(dim, size, self.method, True, self.half_life, self.window, self.seed)

    def _factors(self) -> Factors:
        check_is_fitted(self, "sketch_")
        if not self._found:
            self._found.append(self.sketch_.factors(self.n_components_))
        return self._found[0]
