import functools
import json
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import pymc_qapprox as qa
from pymc_qapprox.asymptotics.population import Group
from pymc_qapprox.design.scenarios import read_scenario
from pymc_qapprox.results.misspecification import Misspecification
from pymc_qapprox.studies.misspecification.departure import read_departures
from pymc_qapprox.studies.misspecification.plan import Plan
from pymc_qapprox.trial.job import Job, Workshop
from tests.trials import example2, oc, responses, run

pytestmark = pytest.mark.filterwarnings("ignore:No safe default transform")
NULL = {"rate": [0.4, 0.4]}
Z = stats.norm.ppf(0.975)


def z_test(look):
    return look.estimate("delta") / look.stderr("delta") > Z


@functools.cache
def analysis(family="normal", width=None):
    with pm.Model() as model:
        arm = pm.Data("arm", [0, 1])
        b = pm.Normal("b", 0, 10, shape=2)
        pm.Deterministic("delta", b[1] - b[0])
        if family == "poisson":
            pm.Poisson("y", pt.exp(b[arm]), observed=[0, 1])
        elif width:
            pm.Normal("y", b[arm, None] * np.ones(width), 1, observed=np.ones((2, width)))
        else:
            pm.Normal("y", b[arm], pm.HalfNormal("sigma", 5), observed=[0.0, 1.0])
    return model


def survival(e):
    time = pm.Exponential("time", pt.exp(-e))
    end = 1.0 + pm.Bernoulli("early", 0.5)
    pm.Deterministic("y", pt.minimum(time, end))


# For each truth: how it is built from an arm's effect, its type, and its support.
REAL, POSITIVE = (-np.inf, np.inf), (0, np.inf)
CUTS, COV = np.array([-1.0, 0.5]), np.array([[1, 0.5], [0.5, 4]])
TRUTHS = {
    "normal": (lambda e: pm.Normal("y", 100 + e, 2), "real", REAL),
    "poisson": (lambda e: pm.Poisson("y", 3 * pt.exp(e)), "count", POSITIVE),
    "inflated": (
        lambda e: pm.ZeroInflatedPoisson("y", psi=0.7, mu=3 * pt.exp(e)),
        "count",
        POSITIVE,
    ),
    "bernoulli": (lambda e: pm.Bernoulli("y", logit_p=e - 1), "binary", (0, 1)),
    "binomial": (lambda e: pm.Binomial("y", 10, logit_p=e - 1), "bounded count", (0, 10)),
    "ordinal": (
        lambda e: pm.OrderedLogistic("y", eta=e, cutpoints=CUTS, compute_p=False),
        "ordinal or categorical",
        (0, 2),
    ),
    "lognormal": (lambda e: pm.LogNormal("y", e, 0.5), "positive", POSITIVE),
    "beta": (lambda e: pm.Beta("y", 4 * pt.exp(e), 6), "unit interval", (0, 1)),
    "uniform": (lambda e: pm.Uniform("y", 2 + 0 * e, 5), "bounded", (2, 5)),
    "censored": (
        lambda e: pm.Censored("y", pm.Exponential.dist(pt.exp(-e)), None, 2.0),
        "censored positive",
        (0, 2),
    ),
    "survival": (survival, "censored positive", (0, 2)),
    "sum": (lambda e: pm.Deterministic("y", e + 2 * pm.Normal("noise")), "real", REAL),
    "mixture": (
        lambda e: pm.NormalMixture("y", w=[0.3, 0.7], mu=pt.stack([e, e + 2]), sigma=1),
        "real",
        REAL,
    ),
    "vector": (lambda e: pm.MvNormal("y", e * np.ones(2), COV), "real vector", REAL),
}
OTHERS = {
    "covariate": lambda e: pm.Poisson("y", pt.exp(1 + e + 0.5 * pm.Normal("x"))),
    "cut": lambda e: pm.Deterministic("y", (pm.Normal("latent", e) > 0).astype(int)),
    "product": lambda e: pm.Deterministic("y", pm.Poisson("u", 2 + e) * pm.Poisson("v", 2 + e)),
    "cauchy": lambda e: pm.Cauchy("y", e, 1),
    "shares": lambda e: pm.Dirichlet("y", pt.exp(e) * np.ones(2)),
}


@functools.cache
def truth(name):
    with pm.Model() as model:
        effect = pm.Data("effect", np.zeros(2))[pm.Data("arm", np.array(0))]
        (TRUTHS[name][0] if name in TRUTHS else OTHERS[name])(effect)
    return model


def two_arms(family="normal", n=400, width=None, **changes):
    options = {"allocation": [1, 1], "success": z_test} | changes
    return qa.Design(analysis(family, width), n, **options)


def study(design, simulation=None, scenario=None, departures=None, **options):
    options = {"replicates": 200, "random_seed": 1, "progressbar": False} | options
    return qa.misspecification(design, simulation, scenario, departures=departures, **options)


def plan(name, departures=None, scenario=None, outcome=None):
    width = 2 if name in ("vector", "shares") else None
    design = two_arms(n=[100, 200, 300], width=width, external=qa.External(50))
    job = Job(design, truth(name), read_scenario(scenario), "q", 1, 1)
    return Plan(job, read_departures(departures), outcome)


def population(name, departure, size, scenario=None):
    (series,) = plan(name, {departure: [size]}, scenario).series
    return Workshop().population(series.jobs[size])


def moments(patients, group=(0,)):
    """Return the mean, variance, skewness and excess kurtosis."""
    nodes = patients.nodes(Group(*group), 1)
    y, weights = nodes.patients["y"], nodes.weights
    mean = weights @ y
    second, third, fourth = (weights @ (y - mean) ** k for k in (2, 3, 4))
    return mean, second, third / second**1.5, fourth / second**2 - 3


def curve(result, departure, name="p_success"):
    table = result.summary().query("departure == @departure and oc == @name")
    return table["size"].to_numpy(), table["estimate"].to_numpy(), table["mcse"].to_numpy()


def limits(result, departure, parameter="delta"):
    return result.asymptotics().query("departure == @departure and parameter == @parameter")


@pytest.fixture(scope="module")
def overdispersed():
    design = two_arms("poisson")
    return study(design, truth("poisson"), None, "overdispersion", replicates=100_000)


def test_poisson_analysis_of_overdispersed_counts(overdispersed):
    size, estimate, mcse = curve(overdispersed, "overdispersion")
    assert size.tolist() == [0, 0.25, 0.5, 1, 2]
    assert np.all(np.abs(estimate - stats.norm.sf(Z / np.sqrt(1 + size))) < 4 * mcse)
    found = limits(overdispersed, "overdispersion")
    assert found["ratio"].to_numpy() == pytest.approx(1 + size, rel=1e-8)
    assert found["shift"].to_numpy() == pytest.approx(0, abs=1e-9)


def test_tipping_point_of_the_type_i_error(overdispersed):
    (row,) = overdispersed.tipping_points(limit=0.05).to_dict("records")
    assert abs(row["size"] - ((Z / stats.norm.isf(0.05)) ** 2 - 1)) < 4 * row["mcse"] < 0.06
    (row,) = overdispersed.tipping_points(limit=0.5).to_dict("records")
    assert np.isnan(row["size"]) and row["reason"] == "not passed at sizes from 0 to 2"
    (row,) = overdispersed.tipping_points(limit=0.01, direction="above").to_dict("records")
    assert row["size"] == 0 and "already" in row["reason"]
    with pytest.raises(ValueError, match="Did you mean 'p_success'"):
        overdispersed.tipping_points("success", limit=0.05)
    with pytest.raises(ValueError, match="own scale"):
        overdispersed.tipping_points(limit=5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.05, 0.95), st.sampled_from([-1, 1]), st.sampled_from([-1, 1]))
def test_tipping_point_of_a_straight_line(crossing, side, slope):
    size = np.array([-1, -0.3, 0, 0.5, 1])
    columns = {"size": size, "estimate": 50 + slope * 10 * side * size, "mcse": 0.1}
    table = pd.DataFrame({"departure": "d", "oc": "expected_n"} | columns)
    found = Misspecification({"summary": table}, {}).tipping_points(
        "expected_n", limit=50 + slope * 10 * crossing
    )
    assert found[["size", "mcse"]].iloc[0].tolist() == pytest.approx([side * crossing, 0.01])


@pytest.mark.parametrize(
    ("design", "name", "effect", "departure", "size"),
    [
        (two_arms(allocation=[3, 1]), "normal", 0, "unequal_variance", 2),
        (example2(400, 0.975), None, None, "misclassification", 0.2),
        (two_arms("poisson", 200), "poisson", 0.2, "omitted_covariate", 1.5),
        (two_arms("poisson", 200, external=qa.External(200)), "poisson", 0, "external_bias", -0.1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_q_agrees_with_importance(design, name, effect, departure, size):
    truths = (truth(name), {"effect": [0, effect]}) if name else (responses(), None)
    (_, q, q_error), (_, full, error) = (
        curve(study(design, *truths, {departure: [size]}, method=m, replicates=r), departure)
        for m, r in (("q", 20_000), ("importance", 2000))
    )
    error = np.hypot(q_error, error)
    assert np.all(np.abs(q - full) < 4 * error)
    assert abs(full[1] - full[0]) > 4 * error.max()


def test_pooled_variance_with_unequal_arms():
    design = two_arms(allocation=[3, 1])
    result = study(design, truth("normal"), None, {"unequal_variance": [-0.5, 2]})
    found = limits(result, "unequal_variance")
    ratio = 1 + found["size"].to_numpy()
    expected = (1 / 3 + ratio) / ((0.75 + 0.25 * ratio) * (1 / 3 + 1))
    assert found["ratio"].to_numpy() == pytest.approx(expected, rel=1e-6)


def test_size_0_is_the_original_and_misclassification_attenuates():
    result = study(example2(400), responses(), None, replicates=2000)
    assert list(result.units) == ["omitted_covariate", "misclassification"]
    original = oc(run(example2(400), responses(), replicates=2000))
    assert [curve(result, name)[1][0] for name in result.units] == [original] * 2
    found = limits(result, "misclassification")
    assert found["shift"].to_numpy() == pytest.approx(-2 * found["size"].to_numpy() * 0.21)
    reasons = result.skipped().set_index("departure")["reason"]
    assert "one look" in reasons["drift"] and "'binary'" in reasons["skew"]


@pytest.mark.parametrize("name", TRUTHS)
def test_departures_suit_the_type_keep_the_support_and_keep_a_null(name):
    _, kind, (low, high) = TRUTHS[name]
    planned, rng = plan(name), np.random.default_rng(1)
    assert [target.type for target in planned.targets] == [kind]
    assert {"omitted_covariate", "drift", "external_bias"} <= {s.name for s in planned.series}
    original = Workshop().population(planned.original)
    for series in planned.series:
        job = series.jobs[sorted(series.jobs)[-2]]
        assert pickle.loads(pickle.dumps(job.scenario.distortion)) == job.scenario.distortion
        patients = Workshop().population(job)
        if series.name != "drift":
            assert moments(patients, (1,))[0] == pytest.approx(moments(patients)[0], rel=1e-5)
        group = Group(0, 0, 1) if series.name == "external_bias" else Group(1, 2 * patients.drifts)
        mean, variance, *_ = changed = moments(patients, group)
        # A binary outcome that keeps its mean keeps its law.
        unchanged = (kind, series.name) == ("binary", "omitted_covariate")
        assert np.allclose(changed, moments(original), rtol=1e-3) == unchanged, series.name
        # Q's nodes and the full methods' draws are two routes to the same law.
        y = patients.draw(group, 4000, rng)["y"]
        assert low <= y.min() and y.max() <= high
        assert np.all(np.abs(y.mean(0) - mean) < 4.5 * np.sqrt(variance / len(y))), series.name
        if series.name == "drift":
            assert moments(patients, (0, 2))[0] == pytest.approx(mean, rel=1e-12)


P = special.expit(-1)


@pytest.mark.parametrize(
    ("name", "departure", "size", "expected"),
    [
        ("normal", "variance", 1, (100, 8, 0, 0)),
        ("normal", "heavy_tails", 3, (100, 4, 0, 3)),
        ("normal", "skew", -1.5, (100, 4, -1.5)),
        ("normal", "omitted_covariate", 2, (100, 8, 0)),
        ("sum", "variance", -0.5, (0, 2, 0, 0)),
        ("mixture", "variance", 1, (1.4, 2 * 1.84)),
        ("vector", "variance", 1, ([0, 0], [2, 8])),
        ("poisson", "overdispersion", 1.5, (3, 7.5)),
        ("poisson", "omitted_covariate", 1, (3, 3 + 9 * np.tanh(0.5) ** 2)),
        ("inflated", "overdispersion", 1, (2.1, 2.1 * 1.9 + 2.1)),
        ("binomial", "overdispersion", 1, (10 * P, 20 * P * (1 - P))),
        ("bernoulli", "omitted_covariate", 2, (P,)),
        ("bernoulli", "misclassification", 0.1, (0.1 + 0.8 * P,)),
        ("beta", "variance", 1, (0.4, 2 * 0.24 / 11)),
        ("lognormal", "variance", 2, (np.exp(0.125), 3 * stats.lognorm.var(0.5))),
        ("lognormal", "heavy_tails", 3, (np.exp(0.125), stats.lognorm.var(0.5))),
    ],
)
def test_defining_moments(name, departure, size, expected):
    found = moments(population(name, departure, size))[: len(expected)]
    assert np.array(found) == pytest.approx(np.array(expected), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("normal", 100 + 2 * 0.4),
        ("poisson", 3 * np.exp(0.4)),
        ("bernoulli", special.expit(-0.6)),
        ("binomial", 10 * special.expit(-0.6)),
        ("ordinal", special.expit(0.4 - CUTS).sum()),
        ("lognormal", np.exp(0.525)),
        ("censored", np.exp(0.4) * stats.expon.cdf(2, scale=np.exp(0.4))),
    ],
)
def test_a_shift_is_in_its_stated_unit(name, mean):
    patients = population(name, "external_bias", 0.4)
    assert moments(patients, (0, 0, 1))[0] == pytest.approx(mean, rel=1e-5)


def test_drift_is_linear_and_centered():
    patients = population("poisson", "drift", 0.6)
    means = np.array([moments(patients, (0, stage))[0] for stage in range(3)])
    assert np.diff(np.log(means)) == pytest.approx(0.3)
    assert [means.mean(), moments(patients, (0, 0, 1))[0]] == pytest.approx([3, 3])


def test_overdispersion_is_conditional_on_covariates():
    mean, spread = np.exp(1.125), np.exp(2) * stats.lognorm.var(0.5)
    found = moments(population("covariate", "overdispersion", 1))[:2]
    assert found == pytest.approx((mean, 2 * mean + spread), rel=1e-6)


def test_a_censored_time_changes_before_it_is_censored():
    # A power of an exponential time is Weibull.
    shape = optimize.brentq(
        lambda k: stats.weibull_min.var(k) / stats.weibull_min.mean(k) ** 2 - 2, 0.3, 1
    )
    time = stats.weibull_min(shape, scale=1 / stats.weibull_min.mean(shape))
    found = moments(population("censored", "variance", 1))[0]
    assert found == pytest.approx(integrate.quad(time.sf, 0, 2)[0], rel=1e-4)


def test_outcomes_without_a_law_of_their_own():
    units = {series.name: series.unit for series in plan("cut").series}
    assert units["drift"].endswith("(latent)") and "unequal_variance" not in units
    assert moments(population("cut", "misclassification", 0.1, {"effect": [9, 9]}))[0] == (
        pytest.approx(0.9)
    )
    with pytest.raises(qa.UnsupportedModelError, match=r"'u', 'v'.*outcome="):
        plan("product")
    assert plan("product", outcome="u").targets[0].type == "count"
    with pytest.raises(qa.UnsupportedModelError, match="fixed sum"):
        plan("shares")
    assert "infinite" in plan("cauchy").unsuited["variance"]


def test_pilot_rows_without_a_simulation_model():
    rng = np.random.default_rng(1)
    treated, x = np.arange(40) % 2, np.repeat(rng.normal(size=20), 2)
    with pm.Model() as model:
        b, delta = pm.Normal("b", 0, 5, shape=2), pm.Normal("delta", 0, 5)
        pm.Poisson("y", pt.exp(b[0] + b[1] * x + delta * treated), observed=rng.poisson(3, 40))
    result = study(qa.Design(model, 400, arm=treated, success=z_test), None, {"delta": 0})
    assert limits(result, "overdispersion")["ratio"].tolist() == pytest.approx([1, 1.25, 1.5, 2, 3])
    assert result.asymptotics()["shift"].abs().max() < 1e-6


def test_one_observed_variable_per_arm():
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 10, shape=2), pm.HalfNormal("sigma", 5, shape=2)
        pm.Deterministic("delta", mu[1] - mu[0])
        pm.Normal("control", mu[0], sigma[0], observed=[0.0, 1.0, 2.0])
        pm.Normal("treated", mu[1], sigma[1], observed=[0.0, 3.0])
    arms = {"control": 0, "treated": 1}
    design = qa.Design(model, [200, 400], arm=arms, success=z_test)
    departures = {"unequal_variance": [3], "omitted_covariate": [2], "drift": [1]}
    result = study(design, None, {"mu": [1, 1], "sigma": [1, 2]}, departures)
    found = result.asymptotics().query("size > 0").set_index(["departure", "parameter"])
    assert found["theta_star"]["unequal_variance"].tolist() == pytest.approx(
        [0, 1, 1, 1, 4], abs=1e-6
    )
    # One size is one shift, in the control's SD, for both arms.
    assert found["theta_star"]["omitted_covariate"].iloc[-2:].tolist() == pytest.approx(
        [2**0.5, 5**0.5]
    )


def test_bambi_model():
    bambi = pytest.importorskip("bambi")
    pilot = pd.DataFrame({"t": [0, 1] * 10, "y": [0, 1, 1, 1, 0, 0, 1, 1, 0, 0] * 2})
    model = bambi.Model("y ~ t", pilot, family="bernoulli")
    design = qa.Design(model, 400, arm=pilot["t"], success=lambda look: look.mean("t") > 0)
    result = study(design, None, {"Intercept": 0, "t": 1}, {"misclassification": [0.1]})
    assert result.outcomes == {"y": "binary"}
    found = limits(result, "misclassification", "t")["theta_star"].tolist()
    # Bambi's intercept is that of the average patient.
    rates = 0.1 + 0.8 * special.expit(np.array([-0.5, 0.5]))
    assert found == pytest.approx([1, np.diff(special.logit(rates))[0]])


def test_two_outcomes_and_two_models():
    with pm.Model() as simulation:
        effect = 0 * pm.Data("arm", np.array(0))
        pm.Poisson("visits", 3 + effect)
        pm.Bernoulli("y", 0.4 + effect)
    with pm.Model() as counts:
        pm.Poisson("visits", pm.Gamma("rate", 1, 0.1), observed=[0, 1])
    design = example2(400).replace(analysis={"main": example2().analysis, "use": counts})
    result = study(design, simulation, None, {"omitted_covariate": [1], "overdispersion": [1]})
    assert result.outcomes == {"y": "binary", "visits": "count"}
    assert result.units["overdispersion"].endswith("(visits)")
    assert limits(result, "overdispersion", "use: rate")["ratio"].tolist() == pytest.approx([1, 2])
    assert limits(result, "overdispersion", "main: delta")["ratio"].tolist() == pytest.approx(
        [1, 1]
    )


def test_own_departures():
    with pm.Model() as negative_binomial:
        mu = 3 * pt.exp(pm.Data("effect", np.zeros(2))[pm.Data("arm", np.array(0))])
        pm.NegativeBinomial("y", mu=mu, alpha=pm.Data("alpha", 1.0))

    def lost(y, size, arm, noise):
        return np.where((arm == 1) & (special.ndtr(noise) < size), 0, y)

    departures = [
        qa.Departure("weaker", [0.1], scenario=lambda s: {"effect[1]": 0.5 - s}, unit="log ratio"),
        qa.Departure("nb", [1], simulation=negative_binomial, scenario=lambda s: {"alpha": 3 / s}),
        qa.Departure("double", [2], transform=np.multiply),
        qa.Departure("lost", [0.5], transform=lost),
    ]
    result = study(two_arms("poisson"), truth("poisson"), {"effect": [0, 0.5]}, departures)
    found = result.asymptotics().query("size > 0").set_index(["parameter", "departure"])
    assert found["shift"]["delta"].tolist() == pytest.approx([-0.1, 0, 0, np.log(0.5)], abs=1e-6)
    assert found["ratio"]["b[0]"].tolist() == pytest.approx([1, 2, 2, 1])
    assert result.units["weaker"] == "log ratio"
    names = [series.name for series in plan("bernoulli", ["auto", departures[2]]).series]
    assert names == ["omitted_covariate", "misclassification", "drift", "external_bias", "double"]


def test_values_that_another_model_lacks_are_not_dropped_in_silence():
    other = qa.Departure("other", simulation=truth("bernoulli"))
    with pytest.warns(qa.AccuracyWarning, match="has no 'rate'"):
        study(example2(400), responses(), NULL, [other])


def test_a_size_on_a_boundary_is_reported():
    fewer = qa.Departure("fewer", [0.1, 0.4], scenario=lambda s: {"rate": [0.4 - s, 0.61]})
    with pytest.warns(qa.AccuracyWarning, match="fewer at size 0.4 was not run") as caught:
        result = study(example2(400), responses(), None, [fewer])
    assert len(caught) == 1
    assert np.isnan(curve(result, "fewer")[1]).tolist() == [False, False, True]
    assert np.isnan(limits(result, "fewer")["theta_star"]).tolist() == [False, False, True]
    assert "boundary" in result.skipped()["reason"][0]
    assert "size 0.4 could not be run" in result.tipping_points(limit=0.5)["reason"][0]


def test_a_variance_beyond_the_support_is_reported():
    with pytest.warns(qa.AccuracyWarning, match="no law on the outcome's support"):
        result = study(two_arms(), truth("beta"), None, {"variance": [1, 20]})
    assert result.skipped()["size"].tolist() == [20]


def test_real_external_patients_stay_as_they_are():
    design = example2(400, external=qa.External(data=pd.DataFrame({"y": [0, 0, 0, 1, 1] * 40})))
    result = study(design, responses(), NULL, ["auto", qa.Departure("misclassification", [0.2])])
    assert "are real" in result.skipped().set_index("departure")["reason"]["external_bias"]
    control = limits(result, "misclassification", "p[0]")["theta_star"].tolist()
    assert control == pytest.approx([0.4, (0.4 + 0.44) / 2])


def test_checkpoint_and_storage(tmp_path):
    double = qa.Departure("double", [2], transform=lambda y, size: y * size)
    arguments = two_arms("poisson"), truth("poisson"), None, ["overdispersion", double]
    first, again = (study(*arguments, checkpoint=tmp_path / "run") for _ in range(2))
    first.to_netcdf(tmp_path / "study.nc")
    for other in (again, qa.load(tmp_path / "study.nc")):
        pd.testing.assert_frame_equal(other.summary(), first.summary())
        pd.testing.assert_frame_equal(other.asymptotics(), first.asymptotics())
        assert json.dumps(other.units) == json.dumps(first.units)
    assert "rise in variance/mean" in repr(first)


@pytest.mark.parametrize(
    ("departures", "error", "message"),
    [
        (lambda: ["overdispersoin"], ValueError, "Did you mean 'overdispersion'"),
        (lambda: ["skew"], ValueError, "'y' is of the type 'count'"),
        (lambda: {"overdispersion": [-0.5]}, ValueError, "between 0 and"),
        (lambda: {"overdispersion": [np.nan]}, ValueError, "finite"),
        (lambda: ["overdispersion"] * 2, ValueError, "share the name"),
        (lambda: [], ValueError, "empty"),
        (lambda: [abs], TypeError, "qa.Departure"),
        (lambda: [qa.Departure("d", transform=np.add)], ValueError, "its sizes"),
        (lambda: [qa.Departure("d", [1], scenario={})], TypeError, "must be a function"),
        (lambda: [qa.Departure("d", [1], scenario=lambda s: {"efect": s})], ValueError, "'effect'"),
        (lambda: [qa.Departure("d", [1], transform=lambda y, s: s)], TypeError, "shape"),
        (
            lambda: [
                qa.Departure("d", [1], transform=lambda y, s: y + np.random.poisson(s, y.shape))
            ],
            TypeError,
            "nor draw random numbers",
        ),
    ],
)
def test_bad_departures(departures, error, message):
    with pytest.raises(error, match=message):
        study(two_arms("poisson"), truth("poisson"), None, departures())


def test_unknown_outcome():
    with pytest.raises(ValueError, match="outcome='z'"):
        study(example2(), responses(), outcome="z")
