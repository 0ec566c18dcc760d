"""Which engine each `method` names."""

from sketch_core.covariance.engines.certified_blocks import CertifiedBlocks
from sketch_core.covariance.engines.engine import RowEngine
from sketch_core.covariance.engines.fast_fd import FastDenseFD, FastSparseFD
from sketch_core.covariance.engines.fd import LibertyFD
from sketch_core.covariance.engines.gram import ExactGram
from sketch_core.covariance.engines.random_baselines import RandomProjection, RowHashing, RowSampling
from sketch_core.covariance.engines.sparse_fd import SparseFD
from sketch_core.covariance.engines.used_columns import LEAST_WIDTH, UsedColumns
from sketch_core.covariance.options import CovarianceOptions

ENGINES: dict[str, type[RowEngine]] = {
    "auto": CertifiedBlocks,
    "fd": LibertyFD,
    "sparse_fd": SparseFD,
    "fast_fd_dense": FastDenseFD,
    "fast_fd_sparse": FastSparseFD,
    "sampling": RowSampling,
    "hashing": RowHashing,
    "projection": RandomProjection,
    "exact": ExactGram,
}


def engine_type(spec: CovarianceOptions) -> type[RowEngine]:
    if spec.keeps_gram:
        return ExactGram
    return UsedColumns if spec.method == "auto" and spec.dim >= LEAST_WIDTH else ENGINES[spec.method]
