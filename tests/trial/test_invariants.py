"""What must not matter: units, the order of the arms, and how a stage is cut."""

import functools

import numpy as np
import pymc as pm
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pymc_qapprox as qa
from pymc_qapprox.trial.allocation import apportion
from tests.trials import example2, oc, rates, responses, run

pytestmark = pytest.mark.filterwarnings("ignore::pymc_qapprox.AccuracyWarning")
QUICK = settings(max_examples=8, deadline=None, derandomize=True, database=None)
RATE = st.floats(0.15, 0.85)


def in_units(x_unit, y_unit, method="q"):
    with pm.Model() as analysis:
        a, b = pm.Normal("a", 0, 2 * y_unit), pm.StudentT("b", nu=4, sigma=0.3 * y_unit)
        slope = pm.Normal("slope", 0, y_unit / x_unit)
        mean = a + b * pm.Data("arm", [0, 1]) + slope * pm.Data("x", [0, 1])
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3 * y_unit), observed=[0, 0])
    with pm.Model() as simulation:
        x = pm.Normal("x", 2 * x_unit, x_unit)
        arm = pm.Data("arm", np.array(0))
        pm.Normal("y", y_unit * (1 + 0.3 * arm + 0.4 * x / x_unit), y_unit * (1 + 0.5 * arm))
    design = qa.Design(
        analysis,
        [80, 160],
        allocation=[1, 1],
        futility=lambda look: look.estimate("b") < 0.3 * look.stderr("b", robust=True),
        success=lambda look: look.prob("b", above=0) > 0.9,
    )
    return run(
        design, simulation, method=method, replicates=2000 if method == "q" else 100
    ).summary()


in_plain_units = functools.cache(lambda method: in_units(1, 1, method))


@settings(QUICK, max_examples=2)
@given(st.integers(-4, 4), st.integers(-4, 4))
@example(4, -4)
@example(-4, 4)
@example(4, 4)
def test_units_change_no_oc(x_power, y_power):
    """The random numbers are shared, so at most a trial on the threshold may differ."""
    table, plain = in_units(10.0**x_power, 10.0**y_power), in_plain_units("q")
    assert np.all(np.abs(table["estimate"] - plain["estimate"]) <= 0.3 * plain["mcse"] + 1e-9)


def test_units_change_no_oc_of_a_full_simulation():
    table, plain = in_units(1e4, 1e-4, "importance"), in_plain_units("importance")
    assert np.all(np.abs(table["estimate"] - plain["estimate"]) <= 0.5 * plain["mcse"] + 1e-9)


def assert_agree(first, second):
    assert np.all(
        np.abs(first["estimate"] - second["estimate"])
        <= 4 * np.hypot(first["mcse"], second["mcse"]) + 1e-3
    )


@QUICK
@given(st.tuples(RATE, RATE, RATE), st.permutations(range(3)))
def test_the_order_of_the_arms_changes_no_oc(rate, order):
    def table(order):
        first = list(order).index(0)
        design = qa.Design(
            rates(3),
            [120, 240],
            allocation=np.array([1, 2, 3])[order],
            adapt=lambda look: qa.allocation_weights(look.prob_best("p"), floor=0.1),
            track={
                "n": lambda look: look.n_by_arm[..., first],
                "best": lambda look: look.prob_best("p")[..., first],
            },
            randomization="simple",
        )
        return run(design, responses(3), {"rate": np.array(rate)[order]}, replicates=2000).summary()

    assert_agree(table([0, 1, 2]), table(order))


@QUICK
@given(
    RATE,
    RATE,
    st.integers(61, 199),
    st.sampled_from(["block", "simple"]),
    st.sampled_from(["q", "importance"]),
)
def test_splitting_a_stage_changes_no_oc(control, treated, cut, randomization, method):
    def table(n):
        design = example2(
            n,
            allocation=[2, 3],
            randomization=randomization,
            futility=lambda look: (look.n == 60) & (look.estimate("delta") < 1e-6),
            success=lambda look: look.estimate("delta") > treated - control + 1e-6,
            track={"controls": lambda look: look.n_by_arm[..., 0]},
        )
        return run(
            design, responses(), {"rate": [control, treated]}, method=method, replicates=3000
        ).summary()

    assert_agree(table([60, 200]), table([60, cut, 200]))


@settings(QUICK, max_examples=100)
@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=5),
    st.lists(st.integers(1, 40), min_size=1, max_size=8),
)
def test_blocks_keep_every_arm_within_one_patient_of_its_share(sizes, stages):
    shares, owed, assigned = np.array(sizes) / sum(sizes), np.zeros(len(sizes)), 0
    for stage in stages:
        counts, owed = apportion(stage, shares, owed)
        assigned += counts
        assert counts.sum() == stage
        assert counts.min() >= 0
        assert np.abs(assigned - assigned.sum() * shares).max() < 1 + 1e-9


def test_block_sizes_are_the_largest_remainders():
    result = run(
        example2([36, 72, 182], allocation=[1, 2], track={"n": lambda look: look.n_by_arm}),
        responses(),
    )
    assert (oc(result, "n[0]"), oc(result, "n[1]")) == (61, 121)
