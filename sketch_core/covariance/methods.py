"""Which engine each `method` names."""

from sketch_core.covariance.auto import CertifiedBlocks
from sketch_core.covariance.engine import Engine
from sketch_core.covariance.exact import ExactGram
from sketch_core.covariance.spec import CovarianceSpec

ENGINES: dict[str, type[Engine]] = {
    "auto": CertifiedBlocks,
}


def engine_type(spec: CovarianceSpec) -> type[Engine]:
    if spec.method == "auto" and spec.dim <= 3 * spec.size:
        return ExactGram  # no larger than the sketch with its buffer, and both faster and exact
    return ENGINES[spec.method]
