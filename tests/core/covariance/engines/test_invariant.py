"""The invariant of `CertifiedBlocks`, from which docs/algorithms.md derives the guarantee, after every step."""

import numpy as np
import pytest
import scipy.sparse as sp

from sketch_core.covariance import CovarianceSpec
from sketch_core.covariance.algebra.scaled_rows import ScaledRows
from sketch_core.covariance.algebra.spectrum import thrifty_shrink
from sketch_core.covariance.engines.certified_blocks import CertifiedBlocks
from tests.core.covariance.streams import DIM, SIZE, STREAMS, dense, embeddings


def assert_invariant(engine, gram):
    held = np.vstack([engine.kept.rows, *([engine.waiting.rows] if engine.waiting else [])])
    rounding = 1e-12 * gram.trace()
    gaps = np.linalg.eigvalsh(gram - held.T @ held)
    assert -engine.excess - rounding <= gaps[0] and gaps[-1] <= engine.error + rounding
    assert engine.slack >= 0
    assert engine.size * engine.error + engine.slack <= gram.trace() - (held**2).sum() + rounding


def stepped(rows, heights, size=SIZE, seed=0):
    """The engine and AᵀA after each block."""
    engine, gram, start = CertifiedBlocks(CovarianceSpec(dim=rows.shape[1], size=size, seed=seed)), 0, 0
    for height in heights:
        block = rows[start : start + height]
        start += height
        engine.take(ScaledRows.of_rows(block, None))
        gram = gram + dense(block).T @ dense(block)
        yield engine, gram


@pytest.mark.parametrize("name", [name for name in STREAMS if name != "growing"])
@pytest.mark.parametrize("heights", [[20] * 40, [300] * 8, [1, 900, 5, 70, 1200]], ids=len)
def test_it_holds_after_each_block(name, heights):
    for engine, gram in stepped(STREAMS[name], heights):
        assert_invariant(engine, gram)


def test_it_holds_while_projections_wait_for_a_shrink():
    waited = 0
    for engine, gram in stepped(embeddings(9600, 500), [600] * 16):
        assert_invariant(engine, gram)
        waited += bool(engine.waiting)
    assert 8 < waited < 16


@pytest.mark.parametrize("name", ["drifting", "sparse", "adversarial"])
def test_it_holds_after_fading_and_merging(name):
    *_, (engine, gram) = stepped(STREAMS[name], [400] * 6)
    *_, (other, other_gram) = stepped(sp.csr_array(STREAMS["decaying"]), [1200] * 2, seed=1)
    engine.scale(0.3)
    assert_invariant(engine, 0.3 * gram)
    engine.absorb(other)
    assert_invariant(engine, 0.3 * gram + other_gram)
    assert engine.width == DIM and engine.error > 0


@pytest.mark.parametrize("seed", range(20))
def test_a_shrink_takes_just_what_the_slack_lacks_and_at_most_the_cut(seed):
    rng = np.random.default_rng(seed)
    energies, keep = np.sort(rng.lognormal(size=30))[::-1], 20
    slack = -rng.random() * np.minimum(energies, energies[keep]).sum()
    kept, left = thrifty_shrink(energies, keep, slack)
    assert left == pytest.approx(slack + energies.sum() - kept.sum(), abs=1e-12) and left >= 0
    assert (energies[:keep] - kept <= energies[keep] * (1 + 1e-12)).all() and (np.diff(kept) <= 0).all()
    assert left == 0 or (kept == energies[:keep]).all()
