import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_qapprox as qa
from pymc_qapprox.posterior import importance
from tests.trials import (
    assert_close,
    diagnostic,
    exact_two_arm,
    example2,
    oc,
    responses,
    run,
    run_briefly_by_mcmc,
)

SMALL_TRIALS = [
    (25, [0.1, 0.4], 0.6989, 0.7425),
    (30, [0.6, 0.9], 0.7944, 0.8161),
    (50, [0.05, 0.2], 0.6150, 0.6437),
    (100, [0.02, 0.1], 0.6862, 0.6760),
    (200, [0.1, 0.2], 0.8057, 0.8074),
]
"""Patients per arm, rates, and the power by enumeration and by the paper's Q."""


@pytest.mark.filterwarnings("ignore::pymc_qapprox.AccuracyWarning")
@pytest.mark.parametrize(("n", "rate", "exact", "plain_q"), SMALL_TRIALS)
def test_small_trials(n, rate, exact, plain_q):
    design = example2(2 * n, 0.975)
    assert exact_two_arm((n, n), rate, 0.975) == pytest.approx(exact, abs=1e-4)
    assert oc(
        run(design, responses(), {"rate": rate}, method="importance", replicates=20_000)
    ) == pytest.approx(exact, abs=0.01)
    assert_close(run(design, responses(), {"rate": rate}, replicates=100_000), plain_q)


def test_no_responders_and_all_responders():
    track = {"mean": lambda look: look.mean("p"), "mle": lambda look: look.estimate("p")}
    result = run(
        example2(20, track=track), responses(), {"rate": [0, 1]}, method="importance", replicates=50
    )
    assert [oc(result, f"mean[{k}]") for k in (0, 1)] == pytest.approx([1 / 12, 11 / 12], abs=1e-3)
    assert [oc(result, f"mle[{k}]") for k in (0, 1)] == pytest.approx([0, 1], abs=1e-6)
    assert (diagnostic(result, "importance fits"), diagnostic(result, "NUTS fits")) == (50, 0)


def separated():
    with pm.Model() as analysis:
        eta = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("arm", [0, 1])
        pm.Bernoulli("y", logit_p=eta, observed=[0, 1])
    a, b = np.meshgrid(*[np.linspace(-60, 60, 601)] * 2)
    posterior = special.softmax(
        10 * special.log_expit(-a) + 10 * special.log_expit(a + b) - (a**2 + b**2) / 200
    )
    design = qa.Design(analysis, 20, allocation=[1, 1], track={"b": lambda look: look.mean("b")})
    mean = np.sum(posterior * b)
    return design, mean, np.sqrt(np.sum(posterior * b**2) - mean**2)


def test_complete_separation():
    design, mean, sd = separated()
    result = run(design, responses(), {"rate": [0, 1]}, method="importance", replicates=50)
    assert oc(result, "b") == pytest.approx(mean, abs=4 * sd / np.sqrt(1600))


@pytest.mark.filterwarnings("ignore::pymc_qapprox.AccuracyWarning")
def test_a_fit_that_stays_poor_goes_to_nuts_and_is_counted(monkeypatch):
    monkeypatch.setattr(importance, "_GROWTH", (1,))
    monkeypatch.setattr(importance, "_DF", 0.05)
    design, mean, sd = separated()
    result = run_briefly_by_mcmc(design, responses(), {"rate": [0, 1]}, 3, method="importance")
    assert (diagnostic(result, "refined fits"), diagnostic(result, "NUTS fits")) == (3, 1)
    assert oc(result, "b") == pytest.approx(mean, abs=4 * sd / np.sqrt(10))
