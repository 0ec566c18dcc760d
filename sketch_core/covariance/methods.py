"""Which engine each `method` names."""

from sketch_core.covariance.auto import CertifiedBlocks
from sketch_core.covariance.baselines import Hashing, Projection, Sampling
from sketch_core.covariance.classic import Classic
from sketch_core.covariance.engine import Engine
from sketch_core.covariance.exact import ExactGram
from sketch_core.covariance.fast import FastDense, FastSparse
from sketch_core.covariance.options import CovarianceOptions
from sketch_core.covariance.sparse import SparseShrink

ENGINES: dict[str, type[Engine]] = {
    "auto": CertifiedBlocks,
    "fd": Classic,
    "sparse_fd": SparseShrink,
    "fast_fd_dense": FastDense,
    "fast_fd_sparse": FastSparse,
    "sampling": Sampling,
    "hashing": Hashing,
    "projection": Projection,
    "exact": ExactGram,
}


def engine_type(spec: CovarianceOptions) -> type[Engine]:
    return ExactGram if spec.keeps_gram else ENGINES[spec.method]
