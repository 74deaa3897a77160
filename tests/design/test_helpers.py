import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_qapprox as qa


@pytest.mark.parametrize(
    ("helper", "n", "bounds"),
    [
        (qa.obrien_fleming, [150, 300, 450], [3.71030, 2.51143, 1.99305]),
        (qa.obrien_fleming, [120, 240, 400], [3.92857, 2.66997, 1.98102]),
        (qa.pocock, [60, 120, 180], [2.27943, 2.29491, 2.29594]),
        (qa.pocock, [100], [1.959964]),
    ],
)
def test_spending_boundaries_match_rpact(helper, n, bounds):
    """The figures are those of rpact 3.3.4."""
    assert helper(n) == pytest.approx(bounds, abs=2e-5)


@pytest.mark.parametrize("helper", [qa.obrien_fleming, qa.pocock])
def test_many_uneven_looks_spend_alpha(helper):
    n = np.array([1, 2, 30, 31, 60, 80, 90, 99, 100])
    correlation = np.sqrt(np.minimum.outer(n, n) / np.maximum.outer(n, n))
    stays = stats.multivariate_normal(cov=correlation, seed=0).cdf(helper(n, alpha=0.1))
    assert 1 - stays == pytest.approx(0.1, abs=2e-4)


def test_weights_are_softened_floored_and_capped():
    assert qa.allocation_weights([1, 4, 0], power=0.5) == pytest.approx([1 / 3, 2 / 3, 0])
    assert qa.allocation_weights([0, 1, 3], floor=0.2) == pytest.approx([0.2, 0.2, 0.6])
    assert qa.allocation_weights([1, 1, 8], cap=0.5) == pytest.approx([0.25, 0.25, 0.5])
    assert qa.allocation_weights([9, 1, 2], control_share=0.4) == pytest.approx([0.4, 0.2, 0.4])
    assert qa.allocation_weights(
        [9, 1, 2], [True, False, True], cap=0.3, control_share=0.4
    ) == pytest.approx([0.4, 0, 0.6])
    with pytest.raises(ValueError, match="more than there is to share"):
        qa.allocation_weights([1, 1, 1], floor=0.4)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(st.floats(0, 1), st.booleans()), min_size=2, max_size=5).filter(
        lambda a: any(x for _, x in a)
    ),
    st.floats(0, 0.12),
    st.floats(0.3, 1),
    st.sampled_from([None, 0.3]),
)
def test_weights_stay_valid_after_arms_are_dropped(arms, floor, cap, control_share):
    raw, active = (np.array(x) for x in zip(*arms, strict=True))
    weights = qa.allocation_weights(raw, active, floor=floor, cap=cap, control_share=control_share)
    assert weights.sum() == pytest.approx(1)
    assert not weights[~active].any()
    sharing = active.copy()
    if control_share and active[0] and active[1:].any():
        assert weights[0] == control_share
        sharing[0] = False
    assert weights[sharing].min() >= floor - 1e-12
    assert weights[sharing].max() <= max(cap, weights[sharing].mean()) + 1e-12
