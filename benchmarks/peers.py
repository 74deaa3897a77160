"""Speed as ratios to peers. Each function yields (work, peer, ratio, target)."""

import functools
import shutil
import subprocess

import numpy as np
import nutpie
import pymc as pm
from scipy.special import expit

import pymc_qapprox as qa
from benchmarks import by_hand
from benchmarks.timing import (
    ALL_CORES,
    OMEGA,
    PREVALENCE,
    THETA,
    in_new_process,
    on_cores,
    per_trial,
    seconds,
    work3,
    work4,
)
from tests.trials import basket, example2, oc, pooled_z, rates, responses, robust, run, sequential

MCMC = '`"mcmc"`, per trial'


def against_mcmc():
    with pm.Model() as means:
        pm.Normal("y", pm.Data("mean", [0.0, 0.4, 0.4, 0.4])[pm.Data("arm", [0, 1])], 1)
    hierarchical = qa.Design(
        basket("non-centered"),
        160,
        allocation=[1] * 4,
        success=lambda look: look.prob("theta", above=0)[..., 0] > 0.9,
    )
    mixture = robust(600, [(0.8, 40, 160), (0.2, 1, 1)]), responses(), {"rate": [0.25, 0.35]}
    for name, work, trials, target in [
        ("Example 2", (example2(), responses()), 30, 1900),
        ("Example 3", work3(), 15, 1700),
        ("Example 4", work4(), 5, 700),
        ("Robust mixture prior", mixture, 30, 300),
        ("Hierarchical prior", (hierarchical, means), 20, 300),
    ]:
        mcmc = per_trial(work, trials, method="mcmc")
        yield f"{name}, Q", MCMC, mcmc / per_trial(work, 10_000), target
        if name in ("Example 3", "Example 4"):
            yield (
                f'{name}, `"importance"`',
                MCMC,
                mcmc / per_trial(work, 500, method="importance"),
                30,
            )


def against_a_nutpie_loop():
    """The loop's time is that of its fits alone, without its predictive probabilities."""
    rng = np.random.default_rng(0)

    def patients(n):
        x1, x2 = rng.integers(2, size=(2, 500 + n)).astype(float)
        arm = np.concatenate([np.zeros(500), np.arange(n) % 3 > 0])
        rate = expit(OMEGA[0] + OMEGA[1] * x1 + OMEGA[2] * x2 + OMEGA[4] * arm)
        return {"x1": x1, "x2": x2, "arm": arm, "y_obs": rng.binomial(1, rate)}

    with pm.Model() as model:
        x1, x2, arm, y = (pm.Data(name, values) for name, values in patients(36).items())
        beta = pm.Normal("beta", 0, np.sqrt(10), shape=4)
        pm.Bernoulli("y", logit_p=beta[0] + beta[1] * x1 + beta[2] * x2 + beta[3] * arm, observed=y)
    compiled = nutpie.compile_pymc_model(model, freeze_model=False)

    def fit(n):
        nutpie.sample(
            compiled.with_data(**patients(n)), chains=4, draws=1000, cores=1, progress_bar=False
        )

    reached = 1 - np.cumsum([0, *run(*work3()).by_look()["p_futility"][:3]])
    loop = reached @ [seconds(functools.partial(fit, n)) for n in (36, 72, 108, 144)]
    yield (
        "Example 3, 10,000 trials",
        "a nutpie loop, compiled once",
        loop / per_trial(work3(), 10_000),
        19_000,
    )


def against_hand_written_q():
    rng = np.random.default_rng(0)
    for name, work, peer, target in [
        (
            "Example 3",
            work3(),
            lambda: by_hand.example3(rng, OMEGA, PREVALENCE, PREVALENCE, 10_000),
            3,
        ),
        ("Example 4", work4(), lambda: by_hand.example4(rng, THETA, 20, 10_000), 1),
    ]:
        yield (
            f"{name}, 10,000 trials",
            "Q written by hand",
            seconds(peer) / 10_000 / per_trial(work, 10_000),
            target,
        )


RPACT = """
suppressMessages(library(rpact))
design <- getDesignGroupSequential(kMax = 3, alpha = 0.025, typeOfDesign = "asOF")
simulate <- function(n) getSimulationRates(design, pi1 = 0.45, pi2 = 0.3,
    plannedSubjects = c(150, 300, 450), maxNumberOfIterations = n, seed = 1)
invisible(simulate(1000))
elapsed <- system.time(result <- simulate(100000))[["elapsed"]]
cat(elapsed, result$overallReject)
"""


def against_rpact():
    done = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", RPACT], capture_output=True, text=True
    )
    if not done or done.returncode:
        print("rpact is not installed (Debian: r-cran-rpact), so its row is skipped.")
        return
    elapsed, power = map(float, done.stdout.split()[-2:])
    n = [150, 300, 450]
    work = (
        sequential(rates(), pooled_z, n, qa.obrien_fleming(n)),
        responses(),
        {"rate": [0.3, 0.45]},
    )
    assert abs(oc(run(*work, replicates=100_000)) - power) < 0.006
    yield (
        "Three-look binary design, 100,000 trials",
        "rpact",
        elapsed / 100_000 / per_trial(work, 100_000),
        25,
    )


FIRST = """
import time
import pymc as pm
from tests.trials import example2, rates, responses, run
design, simulation = example2(), responses()
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""


def first_answer():
    ours = in_new_process(FIRST.format("run(design, simulation)"))
    theirs = in_new_process(
        FIRST.format("pm.sample(model=rates(), chains=4, cores=1, progressbar=False)")
    )
    yield "First answer for Example 2, empty cache", "the first `pm.sample`", theirs / ours, 8


def against_a_sample_loop():
    rng, arm = np.random.default_rng(0), np.arange(100) % 2
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1, shape=2)
        pm.Bernoulli("y", p[arm], observed=pm.Data("y_obs", arm))

    def fit():
        pm.set_data({"y_obs": rng.binomial(1, 0.4 + 0.21 * arm)}, model=model)
        pm.sample(1000, tune=500, chains=4, cores=1, progressbar=False, model=model)

    ours = per_trial((example2(), responses()), 30, method="mcmc")
    yield '`"mcmc"`, per fit', "`pm.sample` in a loop", seconds(fit) / ours, 4


def two_cores():
    if len(ALL_CORES) < 2:
        print("This machine has one core, so the row for two is skipped.")
        return
    run(*work3())
    times = {1: [], 2: []}
    for count in (1, 2) * 5:  # in turns, since the speed of a shared machine drifts
        with on_cores(count):
            times[count].append(seconds(lambda: run(*work3(), replicates=200_000), 1, warm_up=int))
    yield "Example 3, 200,000 trials, two cores", "one core", min(times[1]) / min(times[2]), 1.6


def a_design_study():
    with pm.Model() as analysis:
        a, b, c = (pm.Normal(name, 0, 2.5) for name in "abc")
        pm.Bernoulli(
            "y",
            logit_p=a + b * pm.Data("arm", [0, 1]) + c * pm.Data("x", [0.0, 1.0]),
            observed=[0, 1],
        )
    with pm.Model() as simulation:
        eta = pm.Data("baseline", 0.0) + pm.Data("effect", 0.5) * pm.Data("arm", np.array(0))
        pm.Bernoulli("y", logit_p=eta + 0.5 * pm.Normal("x"))

    def design(n, ratio, threshold):
        return qa.Design(
            analysis,
            [n // 2, n],
            allocation=[1, ratio],
            futility=lambda look: look.prob("b", above=0) < threshold,
            success=lambda look: look.prob("b", above=0) > 0.975,
        )

    grid = {"n": [200, 300, 400], "ratio": [1, 1.5, 2], "threshold": [0.2, 0.35, 0.5]}
    scenarios = qa.scenario_grid(effect=np.linspace(0, 0.8, 5), baseline=np.linspace(-1, 1, 5))
    one_cell = design(300, 1, 0.35), simulation
    ours = seconds(
        lambda: qa.sweep(design, grid, simulation, scenarios, random_seed=1, progressbar=False),
        1,
        lambda: run(*one_cell),
    )
    mcmc = 10_000 * per_trial(one_cell, 10, method="mcmc")
    yield (
        "27 designs × 25 scenarios × 10,000 trials",
        '`"mcmc"`, 10,000 trials of one cell',
        mcmc / ours,
        10,
    )


ROWS = [
    against_hand_written_q,
    against_a_nutpie_loop,
    against_rpact,
    first_answer,
    against_a_sample_loop,
    two_cores,
    against_mcmc,
    a_design_study,
]
