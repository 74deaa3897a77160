"""Each mistake gets an error that names the user's variable."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_qapprox as qa
from tests.trials import assert_close, example2, oc, rates, responses, run


def simulation_of(write):
    with pm.Model() as model:
        write(pm.Data("arm", [0, 1]))
    return model


def test_a_missing_outcome_or_covariate():
    with pytest.raises(ValueError, match="outcome 'y' is missing.*Did you mean 'yy'"):
        run(example2(), simulation_of(lambda arm: pm.Bernoulli("yy", 0.4 + 0.1 * arm)))
    with pm.Model() as analysis:
        pm.Bernoulli("y", logit_p=pm.Normal("b") * pm.Data("age", [0.0, 1.0]), observed=[0, 1])
    with pytest.raises(ValueError, match="covariate 'age' is missing"):
        run(qa.Design(analysis, 100), responses())


def test_names_renames():
    simulation = simulation_of(lambda arm: pm.Bernoulli("cured", 0.4 + 0.21 * arm))
    assert oc(run(example2(names={"y": "cured"}), simulation)) == oc(run(example2(), responses()))
    with pytest.raises(ValueError, match="renames 'yy'.*Did you mean 'y'"):
        run(example2(names={"yy": "cured"}), simulation)


def test_an_arm_under_another_name_is_not_taken_for_a_null():
    with pm.Model() as simulation:
        pm.Bernoulli("y", pm.math.where(pm.Data("treatment", [0, 1]), 0.61, 0.4))
    with pytest.raises(ValueError, match="If 'treatment' is the arm"):
        run(example2(), simulation)
    renamed = run(example2(names={"arm": "treatment"}), simulation)
    assert oc(renamed) == oc(run(example2(), responses()))


@pytest.mark.parametrize("method", ["q", "importance", "mcmc"])
@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"rates": [0.4, 0.5]}, "no 'rates'.*Did you mean 'rate'"),
        ({"rate": [0.4, np.nan]}, "'rate' is NaN"),
        ({"rate": [0.4, 1.2]}, "'y' has invalid parameters.*0 <= p <= 1.*'rate'"),
        ({"rate": [[0.4, 0.5]]}, "'rate' has the shape"),
        ({"rate": [0.4]}, "cannot take that shape.*'rate'"),
        ({"arm": [1, 1]}, "'arm' is supplied by the design"),
        ({"y": 1}, "'y' is not pm.Data"),
    ],
)
def test_a_bad_scenario(scenario, message, method):
    with pytest.raises(ValueError, match=f"scenario 'bad'.*{message}"):
        run(example2(), responses(), {"bad": scenario}, method=method, replicates=1)


def test_a_gap_in_a_frame_of_scenarios():
    with pytest.raises(ValueError, match="scenario 1: 'rate' is NaN"):
        run(example2(), responses(), pd.DataFrame({"rate": [0.4, None]}))


@pytest.mark.parametrize("method", ["q", "importance", "mcmc"])
@pytest.mark.parametrize(
    "write", [lambda arm: pm.Poisson("y", 1 + arm), lambda arm: pm.Normal("y", arm)]
)
def test_outcomes_outside_the_support(write, method):
    with pytest.raises(ValueError, match="'y'.*outside the support"):
        run(example2(), simulation_of(write), method=method, replicates=1)


def test_more_arms_than_a_model_has():
    with pytest.raises(ValueError, match="analysis model has no entry.*'arm': 2.*'p'"):
        run(example2(allocation=[1, 1, 1]), responses(3))
    with pytest.raises(ValueError, match="simulation model has no entry.*'arm': 2.*'rate'"):
        run(qa.Design(rates(3), 90, allocation=[1, 1, 1]), responses())


def test_a_scenario_may_bring_more_arms_than_the_placeholder():
    design = qa.Design(
        rates(3), 900, allocation=[1, 1, 1], track={"p": lambda look: look.mean("p")}
    )
    assert_close(run(design, responses(), {"rate": [0.3, 0.4, 0.5]}), 0.5, "p[2]")


def test_arms_that_no_model_knows_or_that_the_design_leaves_out():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * np.arange(20), 1, observed=np.zeros(20))
    with pytest.raises(ValueError, match="no model knows who is in which"):
        run(qa.Design(model, 100, allocation=[1, 1]))
    with pytest.raises(ValueError, match="'arm' has several arms.*allocation"):
        run(qa.Design(rates(), 100), responses())


@pytest.mark.parametrize(
    ("rule", "error", "message"),
    [
        (lambda look: look.prob("detla", above=0) > 0.9, ValueError, "Did you mean 'delta'"),
        (lambda look: look.prob("delta", above=0), TypeError, "success must return booleans"),
        (lambda look: look.prob("p", above=0.5) > 0.9, ValueError, "success returned the shape"),
        (lambda look: look.mean("p")[1] > 0.5, ValueError, r"x\[\.\.\., 1\]"),
        (lambda look: (look.mean("p") > 0.5).any(), ValueError, "success returned the shape"),
        (lambda look: look.mean("delta") > 0 and look.n > 3, ValueError, "Use & and |"),
        (lambda look: None, TypeError, "success must return an array"),
        (lambda look: look.prob("delta") > 0.9, ValueError, "Give a bound"),
        (lambda look: look["delta"], ValueError, "not an analysis model"),
        (lambda look: look.prob_best("delta") > 0.5, ValueError, "last axis of 'delta'"),
    ],
)
def test_a_bad_rule(rule, error, message):
    with pytest.raises(error, match=message):
        run(example2(success=rule), responses())


def test_a_tracked_nan():
    with pytest.raises(ValueError, match=r"track\['log'\] is NaN"):
        run(example2(track={"log": lambda look: np.log(look.mean("delta"))}), responses())


def test_theta_star_on_a_boundary():
    with pytest.raises(qa.UnsupportedModelError, match=r"boundary.*'p\[0\]'.*importance"):
        run(example2(), responses(), {"rate": [0, 0.3]})
    with pm.Model() as logistic:
        pm.Bernoulli(
            "y", logit_p=pm.Normal("a") + pm.Normal("b") * pm.Data("arm", [0, 1]), observed=[0, 1]
        )
    for rate in ([0, 0.3], [0.3, 1]):
        with pytest.raises(qa.UnsupportedModelError, match="boundary.*'b'"):
            qa.derive(logistic, responses(), allocation=[1, 1], scenario={"rate": rate})
    with pm.Model() as overdispersed:
        pm.NegativeBinomial("y", mu=pm.HalfNormal("mu"), alpha=pm.HalfNormal("alpha"), observed=[1])
    with pytest.raises(qa.UnsupportedModelError, match="boundary.*'alpha'"):
        qa.derive(overdispersed, simulation_of(lambda arm: pm.Poisson("y", 3 + 0 * arm)))


@pytest.mark.parametrize("method", ["q", "importance", "mcmc"])
def test_a_parameter_that_nothing_identifies(method):
    with pm.Model() as analysis:
        pm.Bernoulli(
            "y",
            logit_p=pm.Flat("a") + pm.Flat("b", shape=2)[pm.Data("arm", [0, 1])],
            observed=[0, 1],
        )
    design = qa.Design(analysis, 100, allocation=[1, 1])
    with pytest.raises(
        qa.UnsupportedModelError, match=r"Neither the data nor the prior identifies 'a', 'b\[0\]'"
    ):
        run(design, responses(), method=method, replicates=1)


def test_a_float_for_an_integer_placeholder_is_used_as_given():
    with pm.Model() as analysis:
        pm.Normal("y", pm.Flat("mu", shape=2)[pm.Data("arm", [0, 1])], 1, observed=[0, 0])
    simulation = simulation_of(lambda arm: pm.Normal("y", pm.Data("mean", [0, 0])[arm]))
    derived = qa.derive(analysis, simulation, allocation=[1, 1], scenario={"mean": [0, 0.5]})
    assert derived.theta_star.to_numpy() == pytest.approx([0, 0.5])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"n": [50, 50]}, ValueError, "each larger than the last"),
        ({"n": [100, 50]}, ValueError, "each larger than the last"),
        ({"n": [50.5, 100]}, ValueError, "whole number"),
        ({"n": 0}, ValueError, "at least 1"),
        ({"n": "100"}, TypeError, "whole number"),
        ({"n": range(1, 10**9)}, ValueError, "looks are past the limit"),
        ({"allocation": [1, -1]}, ValueError, "allocation"),
        ({"allocation": [1] * 51}, ValueError, "arms are past the limit"),
        ({"randomization": "blocked"}, ValueError, "Did you mean 'block'"),
        ({"success": 0.9}, TypeError, "success must be a function"),
        ({"track": {"p_success": np.mean}}, ValueError, "standard result"),
        ({"external": qa.External(9, used_by="interim")}, ValueError, "used_by names 'interim'"),
        ({"external": qa.External(9, arm=2)}, ValueError, "External's arm is 2"),
        ({"sucess": None}, TypeError, "Did you mean 'success'"),
        ({"analysis": "model"}, TypeError, "PyMC or Bambi model"),
    ],
)
def test_a_bad_design(changes, error, message):
    with pytest.raises(error, match=message):
        example2().replace(**changes)


def test_a_design_is_immutable():
    design = example2()
    with pytest.raises(AttributeError):
        design.n = 200
    assert (design.replace(n=200).n, design.n) == (200, 100)


def test_limits_on_parameters_and_strata():
    with pm.Model() as analysis:
        pm.Normal("y", pm.Normal("b", shape=501).sum(), 1, observed=[0.0])
    with pytest.raises(ValueError, match="501 parameters are past the limit"):
        run(qa.Design(analysis, 100))
    with pm.Model() as simulation:
        pm.Normal("age")
        pm.Categorical("site", np.ones(20) / 20), pm.Categorical("ward", np.ones(20) / 20)
        pm.Bernoulli("y", 0.5)
    with pytest.raises(ValueError, match="'age' must be one discrete value"):
        run(example2(strata=["age"]), simulation)
    with pytest.raises(ValueError, match="400 strata are past the limit"):
        run(example2(strata=["site", "ward"]), simulation)
