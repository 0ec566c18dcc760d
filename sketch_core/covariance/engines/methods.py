"""Which engine each `method` names."""

from sketch_core.covariance.engines.certified_blocks import CertifiedBlocks
from sketch_core.covariance.engines.engine import RowEngine
from sketch_core.covariance.engines.fast_fd import FastDenseFD, FastSparseFD
from sketch_core.covariance.engines.fd import LibertyFD
from sketch_core.covariance.engines.gram import ExactGram
from sketch_core.covariance.engines.random_baselines import RandomProjection, RowHashing, RowSampling
from sketch_core.covariance.engines.sparse_fd import SparseFD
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
    return ExactGram if spec.keeps_gram else ENGINES[spec.method]
