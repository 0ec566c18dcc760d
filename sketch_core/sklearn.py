"""`SketchPCA`, for scikit-learn pipelines. Needs the `sklearn` extra."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from sketch_core.covariance import FrequentDirections
from sketch_core.covariance.options import DEFAULT_SIZE, Method
from sketch_core.covariance.queries import pca
from sketch_core.covariance.spec import CovarianceSpec
from sketch_core.errors import SketchError, quoted
from sketch_core.results import Factors
from sketch_core.sklearn_attributes import Fitted, is_share, most_components
from sketch_core.validation import as_count, as_flag, as_floats, as_row_weights, as_rows, as_table, require_finite

# IncrementalPCA's batches have this many rows for each column.
_BATCH_ROWS_PER_COLUMN = 5
# Unless `batch_size` asks for it, no piece is smaller than this many values: it would save little, and cost time.
_LEAST_PIECE_VALUES = 2**16
# Each piece costs a few passes over the covariance matrix. This many rows a column hide them, and are taken while
# they come to no more than so many values.
_AMPLE_ROWS_PER_COLUMN = 16
_AMPLE_PIECE_VALUES = 2**21
# A share of the variance can take any number of factors. This size holds up to 1,024 columns exactly.
_SIZE_FOR_A_SHARE = 128
# So many values at a time are projected in float64.
_PROJECTED_VALUES = 2**20
_SKETCH_PARAMETERS = ("size", "method", "standardize", "half_life", "window", "seed")
# Not attributes, which scikit-learn copies, compares and pickles.
_LOCKS: weakref.WeakKeyDictionary[Any, threading.RLock] = weakref.WeakKeyDictionary()


class _Attribute:
    """A fitted attribute, which can be assigned."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, model: "SketchPCA | None", _: type | None = None) -> Any:
        return self if model is None else model._attribute(self._name)

    def __set__(self, model: "SketchPCA", value: Any) -> None:
        model.__dict__.setdefault("_fitted", Fitted()).values[self._name] = value


class SketchPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Takes the place of `IncrementalPCA`, with its attributes and methods.

    Besides those it has `error_bound_`, `scale_` (where standardized) and `sketch_`, a centred `FrequentDirections`.
    Input may be dense of any type, memory-mapped, sparse, or a Dask array or data frame. It is read in pieces of at
    most `batch_size` rows, and never changed, so `copy` makes no difference. Threads may share an estimator. As in
    scikit-learn, float32 rows are multiplied in float32, where the sketch's guarantee has room for that.

    `n_components` is a number of components, a share of the variance between 0 and 1, or `None` for as many as `size`.
    `whiten` gives each coordinate a variance of 1.
    `size` is the sketch's: by default twice `n_components` and at least 64, or 128 for a share. `method`,
    `standardize`, `half_life`, `window` and `seed` are the sketch's too, and `partial_fit` refuses a change in them.

    An assigned attribute is used by `transform` and the other methods. The sketch cannot go on from one, so
    `partial_fit` refuses to, unless only the components' signs differ; `fit` starts afresh.

    >>> rows = np.random.default_rng(0).standard_normal((5000, 1000)) * 0.8 ** np.arange(1000)
    >>> SketchPCA(3).fit(rows).explained_variance_.round(2), rows.var(axis=0)[:3].round(2)
    (array([1.01, 0.64, 0.39]), array([1.01, 0.64, 0.39]))
    """

    components_ = _Attribute()
    singular_values_ = _Attribute()
    explained_variance_ = _Attribute()
    explained_variance_ratio_ = _Attribute()
    noise_variance_ = _Attribute()
    mean_ = _Attribute()
    var_ = _Attribute()
    scale_ = _Attribute()
    error_bound_ = _Attribute()
    n_components_ = _Attribute()
    n_samples_seen_ = _Attribute()

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        size: int | None = None,
        method: Method = "auto",
        standardize: bool = False,
        half_life: float | str | None = None,
        window: int | str | None = None,
        seed: int = 0,
        copy: bool = True,
        batch_size: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.size = size
        self.method = method
        self.standardize = standardize
        self.half_life = half_life
        self.window = window
        self.seed = seed
        self.copy = copy
        self.batch_size = batch_size

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Forget any earlier rows, and learn from those of `X`. A row counts `sample_weight` times; `y` is ignored."""
        fresh = type(self).__new__(type(self))
        fresh.__dict__.update(
            {name: value for name, value in self.__dict__.items() if name not in ("sketch_", "_fitted")}
        )
        fresh._learn(X, sample_weight, is_whole=True)
        with self._lock:
            self.__dict__.pop("feature_names_in_", None)
            self.__dict__.update(fresh.__dict__)
        return self

    def partial_fit(self, X: Any, y: Any = None, check_input: bool = True, sample_weight: Any = None) -> Self:
        """As `fit` with `X`, `y` and `sample_weight`, but keeping the earlier rows. A batch may have any height.

        Rows are checked whatever `check_input` says, and bad ones change nothing.
        """
        with self._lock:
            before = dict(self.__dict__)
            try:
                self._learn(X, sample_weight, is_whole=False)
            except Exception:
                self.__dict__.clear()
                self.__dict__.update(before)
                raise
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The (n_samples, n_components_) coordinates of the rows of `X`: in float32 if they are, or else float64."""
        factors = self._factors()
        rows = self._checked(X, reset=False)
        project = functools.partial(_project, factors, as_flag(self.whiten, "whiten"), self._piece_rows(rows.shape[1]))
        if not _is_dask(rows):
            return project(rows)
        from sketch_core.dask import map_rows

        return map_rows(project, rows)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The rows that have the coordinates `X`, in the data's own units."""
        factors = self._factors()
        coordinates = as_rows(check_array(X.toarray() if sp.issparse(X) else X), len(factors.right), "X")
        return pca.reconstruct(factors, coordinates, as_flag(self.whiten, "whiten"))

    def get_covariance(self) -> np.ndarray:
        """The covariance in probabilistic PCA's model: the components, and `noise_variance_` in all other directions.

        `whiten` does not change it. It is in the data's own units, also if the sketch is standardized.
        """
        factors = self._factors()
        excess = np.maximum(factors.explained_variance - self.noise_variance_, 0)
        covariance = factors.right.T * excess @ factors.right + self.noise_variance_ * np.eye(factors.right.shape[1])
        return covariance if factors.scale is None else covariance * factors.scale * factors.scale[:, None]

    def get_precision(self) -> np.ndarray:
        """The inverse of `get_covariance()`; its pseudo-inverse, at a unit diagonal, if it has none."""
        covariance = self.get_covariance()
        spreads = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
        return scipy.linalg.pinvh(covariance / spreads / spreads[:, None]) / spreads / spreads[:, None]

    @property
    def _n_features_out(self) -> int:
        return len(self._factors().right)

    def __sklearn_is_fitted__(self) -> bool:
        return "sketch_" in self.__dict__ or ("_fitted" in self.__dict__ and "components_" in self._fitted.values)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"standardize": False} | state
        if "_found" in state:  # as the first release pickled it
            wanted = state["n_components_"]
            for name in ("_found", "_n_features_out", "n_components_", "n_samples_seen_"):
                del state[name]
            assigned = [name for name in state if isinstance(vars(SketchPCA).get(name), _Attribute)]
            state["_fitted"] = Fitted(wanted, 0, {name: state.pop(name) for name in assigned})
        super().__setstate__(state)

    @property
    def _lock(self) -> threading.RLock:
        return _LOCKS.setdefault(self, threading.RLock())

    def _learn(self, X: Any, sample_weight: Any, *, is_whole: bool) -> None:
        as_flag(self.whiten, "whiten")
        fitted: Fitted = self.__dict__.get("_fitted", Fitted())
        if name := fitted.first_conflict(self.__dict__.get("sketch_")):
            raise SketchError("was assigned, and the sketch cannot go on from that; call fit to start afresh", name)
        is_first = "sketch_" not in self.__dict__
        rows = self._checked(X, reset=is_first)
        width = rows.shape[1]
        sketch = FrequentDirections.from_spec(self._spec(width)) if is_first else self.sketch_
        self._require_fitting(sketch.spec)
        self.batch_size_ = _BATCH_ROWS_PER_COLUMN * width if self.batch_size is None else self.batch_size
        weights = sample_weight
        if weights is not None and not _is_dask(rows):
            weights = as_row_weights(weights, rows.shape[0], place="sample_weight")
            if is_whole and not weights.any():
                raise SketchError("must contain at least one weight that is not zero", "sample_weight")
        count = self._add(sketch, rows, weights)
        extra_weight = 0 if weights is None else float(as_row_weights(weights, count).sum()) - count
        self.sketch_: FrequentDirections = sketch
        self._fitted = Fitted(self.n_components, fitted.extra_weight + extra_weight)

    def _add(self, sketch: FrequentDirections, rows: Any, weights: Any) -> int:
        before = sketch.summary()["rows"]
        if _is_dask(rows):
            from sketch_core.dask import sketch_array

            sketch.merge(sketch_array(rows, sketch.spec.as_json(), weights=weights))
        else:
            with _about_x():
                sketch.update(rows, weights, piece_rows=self._piece_rows(rows.shape[1]))
        return sketch.summary()["rows"] - before

    def _checked(self, X: Any, *, reset: bool) -> Any:
        """Shape and names by scikit-learn's checks. The values are left unread, for the library's own."""
        if _is_dask(X):
            empty = X._meta if hasattr(X, "columns") else np.empty((0, *X.shape[1:]))
            validate_data(self, empty, reset=reset, ensure_min_samples=0)
            return X
        if np.ma.isMaskedArray(X) and X.ndim == 2:
            X = as_table(X, X.shape[1], "X")
        return validate_data(self, X, reset=reset, accept_sparse="csr", dtype="numeric", ensure_all_finite=False)

    def _piece_rows(self, width: int) -> int:
        if self.batch_size is not None:
            return as_count(self.batch_size, "batch_size")
        ample = min(_AMPLE_ROWS_PER_COLUMN * width, _AMPLE_PIECE_VALUES // width)
        return max(_BATCH_ROWS_PER_COLUMN * width, _LEAST_PIECE_VALUES // width, ample)

    def _spec(self, width: int) -> CovarianceSpec:
        fields = {name: getattr(self, name) for name in _SKETCH_PARAMETERS}
        if self.size is None:
            count = self._wanted_count()
            fields["size"] = _SIZE_FOR_A_SHARE if is_share(self.n_components) else max(2 * count, DEFAULT_SIZE)
        return CovarianceSpec.parse(fields | {"dim": width, "center": True, "single_precision": True})

    def _wanted_count(self) -> int:
        """The least number of components that `n_components` can come to."""
        if self.n_components is None or is_share(self.n_components):
            return 1
        if isinstance(self.n_components, float | np.floating):
            raise SketchError(f"must be a whole number or between 0 and 1, not {self.n_components}", "n_components")
        return as_count(self.n_components, "n_components")

    def _require_fitting(self, spec: CovarianceSpec) -> None:
        wanted = self._spec(spec.dim)
        for name in _SKETCH_PARAMETERS:
            now, then = getattr(wanted, name), getattr(spec, name)
            if now != then and not (name == "size" and self.size is None):
                raise SketchError(f"was {quoted(then)} and is now {quoted(now)}; call fit to start afresh", name)
        if (count := self._wanted_count()) > most_components(spec):
            limits = f"n_features={spec.dim}" if spec.keeps_gram else f"size={spec.size} and n_features={spec.dim}"
            raise SketchError(f"must be at most {limits}, not {count}", "n_components")

    def _attribute(self, name: str) -> Any:
        with self._lock:
            try:
                return self.__dict__["_fitted"].get(name, self.__dict__.get("sketch_"))
            except KeyError:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}") from None

    def _factors(self) -> Factors:
        """From the attributes, assigned ones too."""
        check_is_fitted(self)
        with self._lock:
            right = np.atleast_2d(as_floats(self.components_, "components_"))[: getattr(self, "n_components_", None)]
            variances = getattr(self, "explained_variance_", None)
            if variances is not None:
                variances = as_floats(variances, "explained_variance_")[: len(right)]
            mean, scale = (getattr(self, name, None) for name in ("mean_", "scale_"))
        return Factors(np.zeros(len(right)), right, mean=mean, scale=scale, explained_variance=variances)


def _is_dask(X: Any) -> bool:
    return hasattr(X, "to_delayed")


def _project(factors: Factors, whiten: bool, most_rows: int, rows: Any) -> np.ndarray:
    width = factors.right.shape[1]
    rows = rows if sp.issparse(rows) else as_table(rows, width, "X")
    result = np.empty((rows.shape[0], len(factors.right)), np.float32 if rows.dtype == np.float32 else np.float64)
    step = _PROJECTED_VALUES // len(factors.right) if sp.issparse(rows) else min(most_rows, _PROJECTED_VALUES // width)
    with _about_x():
        rows = as_rows(rows, width) if sp.issparse(rows) else rows
        for start in range(0, rows.shape[0], max(step, 1)):
            piece = rows[start : start + max(step, 1)]
            if not sp.issparse(piece):
                piece = as_rows(piece, width, check_finite=False)
                require_finite(piece, "rows", start)
            result[start : start + piece.shape[0]] = pca.project(factors, piece, whiten)
    return result


@contextlib.contextmanager
def _about_x() -> Iterator[None]:
    """The library's errors, with the name and the words that scikit-learn's callers look for."""
    try:
        yield
    except SketchError as error:
        place = (error.place or "").replace("rows", "X", 1).replace("weights", "sample_weight", 1)
        cause = error.cause.replace("not nan", "but the input contains NaN")
        raise type(error)(cause.replace("not inf", "but the input contains infinity"), place) from None
