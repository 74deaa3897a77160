"""Examples 3 and 4 against tests/reference, whose README says how those figures were made."""

import json
from pathlib import Path

import numpy as np
import pytest

import pymc_qapprox as qa
from tests.trials import diagnostic, example3, example4, oc, run

pytestmark = pytest.mark.filterwarnings("ignore::pymc_qapprox.AccuracyWarning")

REFERENCE = Path(__file__).parents[1] / "reference"
EXAMPLE3, EXAMPLE4 = (json.loads((REFERENCE / f"example{k}.json").read_text()) for k in (3, 4))
OCS = ("p_success", "p_early_stop", "expected_n")
SHORT = qa.Sampler(draws=500, tune=300, chains=2)


def run3(row, **options):
    scenario = {
        "omega": row["omega"],
        "prevalence": [row["trial_prevalence"], row["external_prevalence"]],
    }
    return run(*example3(), scenario, **options)


def run4(row, **options):
    design, simulation = example4()
    design = design.replace(n=range(row["stage_size"], 161, row["stage_size"]))
    table = run(design, simulation, {"theta": row["theta"]}, **options).by_arm()
    assert list(table) == ["scenario", "x1", "x2", "arm", "mean_n", "sd_n"]
    return table["mean_n"].to_numpy().reshape(4, 4), table["sd_n"].to_numpy().reshape(4, 4)


def assert_like_the_full_simulation3(result, row):
    for name, truth, mcse in zip(OCS, row["full"], row["mcse"], strict=True):
        error = mcse * np.sqrt(1 + row["replicates"] / result.replicates)
        assert oc(result, name) == pytest.approx(truth, abs=4 * error)


def assert_like_the_full_simulation4(mean, row, replicates):
    error = np.array(row["sd_n"]) * np.sqrt(1 / replicates + 1 / row["replicates"])
    assert np.all(np.abs(mean - row["mean_n"]) < 4 * error)


@pytest.mark.parametrize("row", EXAMPLE3, ids=lambda row: f"{row['name']}-{row['omega'][4]}")
def test_example3_by_q(row):
    result = run3(row, replicates=30_000)
    for name, truth, tolerance in zip(OCS, row["full"], (0.015, 0.015, 2), strict=True):
        assert oc(result, name) == pytest.approx(truth, abs=tolerance)


@pytest.mark.parametrize("row", EXAMPLE4, ids=lambda row: f"{row['name']}-{row['stage_size']}")
def test_example4_by_q(row):
    smallest = row["stage_size"] == 2
    mean, sd = run4(row, replicates=5000 if smallest else 10_000)
    assert np.abs(mean - row["mean_n"]).max() < (2 if smallest else 1.5)
    assert np.abs(sd / row["sd_n"] - 1).mean() < 0.15


@pytest.mark.parametrize("row", [EXAMPLE3[6], EXAMPLE3[9]], ids=["null", "effect"])
def test_example3_by_importance(row):
    assert_like_the_full_simulation3(run3(row, method="importance", replicates=2000), row)


def test_example4_by_importance():
    row = EXAMPLE4[1]
    mean, sd = run4(row, method="importance", replicates=2500)
    assert_like_the_full_simulation4(mean, row, 2500)
    assert np.abs(sd / row["sd_n"] - 1).mean() < 0.04


def test_example3_by_mcmc():
    result = run3(EXAMPLE3[9], method="mcmc", replicates=60, sampler=SHORT)
    assert_like_the_full_simulation3(result, EXAMPLE3[9])
    assert 60 < diagnostic(result, "NUTS fits") <= 240


def test_example4_by_mcmc():
    mean, _ = run4(EXAMPLE4[1], method="mcmc", replicates=30, sampler=SHORT)
    assert_like_the_full_simulation4(mean, EXAMPLE4[1], 30)
