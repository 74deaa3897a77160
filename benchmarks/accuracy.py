"""Makes the table in docs/accuracy.md: `python -m benchmarks.accuracy`.

Each cell is Q less the truth, in points, for the one-sided 2.5% test on the posterior in a 1:1
trial. The truth is `qa.confirm` by importance sampling.
"""

import itertools
import warnings

import numpy as np
import pymc as pm
from scipy import stats

import pymc_qapprox as qa
from tests.trials import exact_two_arm, oc, run, wald

SIZES = (20, 50, 200)


def censored(eta):
    pm.Censored("y", pm.Exponential.dist(pm.math.exp(eta)), None, 1.0, observed=[0.5, 1.0])


FAMILIES = {
    "Binary, 40% in control": (
        lambda eta: pm.Bernoulli("y", logit_p=eta, observed=[0, 1]),
        {"a": -0.405},
    ),
    "Binary, 10% in control": (
        lambda eta: pm.Bernoulli("y", logit_p=eta, observed=[0, 1]),
        {"a": -2.197},
    ),
    "Normal, unknown SD": (
        lambda eta: pm.Normal("y", eta, pm.HalfNormal("s", 10), observed=[0, 1]),
        {"a": 0, "s": 1},
    ),
    "Poisson, mean 0.5": (
        lambda eta: pm.Poisson("y", pm.math.exp(eta), observed=[0, 1]),
        {"a": -0.693},
    ),
    "Negative binomial, mean 3, α 2": (
        lambda eta: pm.NegativeBinomial(
            "y", mu=pm.math.exp(eta), alpha=pm.Exponential("s", 0.2), observed=[0, 1]
        ),
        {"a": 1.099, "s": 2},
    ),
    "Exponential, 50% censored": (censored, {"a": -0.367}),
}


def cell(model, values, per_arm):
    design = qa.Design(model, 2 * per_arm, arm=[0, 1], success=wald("b"))
    variance = qa.derive(model, arm=[0, 1], scenario=values | {"b": 0}).sandwich.loc["b", "b"]
    scenarios = [values | {"b": z * np.sqrt(variance / design.n)} for z in (0, 2.8)]
    q = run(design, None, scenarios, replicates=200_000)
    truth = qa.confirm(
        design,
        None,
        scenarios,
        method="importance",
        replicates=2000,
        random_seed=2,
        progressbar=False,
    )
    null, power = 100 * (oc(q) - oc(truth))
    return f"{null:+.1f} / {power:+.1f}{' ⚠' * bool(q.warnings)}", 100 * oc(
        truth, column="mcse"
    ).max()


def worst_binary_error():
    """Return Q's largest error, by enumeration, in two-arm binary trials that get no warning."""
    worst = 0.0
    for n in (30, 40, 50, 75, 100, 150, 300, 600, 1200):
        rates = [p for p in np.arange(3, 98, 2) / 100 if n * min(p, 1 - p) >= 15]
        for control, treated in itertools.combinations_with_replacement(rates, 2):
            z = (treated - control) / np.sqrt(
                (control * (1 - control) + treated * (1 - treated)) / n
            )
            if z < 6:
                exact = exact_two_arm((n, n), (control, treated), 0.975)
                worst = max(worst, abs(stats.norm.cdf(z - 1.959964) - exact))
    return 100 * worst


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        "| outcome |",
        " | ".join(f"{n} per arm" for n in SIZES),
        "|\n|" + " --- |" * (len(SIZES) + 1),
    )
    errors = []
    for name, (write, values) in FAMILIES.items():
        with pm.Model() as model:
            write(pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * np.array([0, 1]))
        sizes = SIZES[:2] if write is censored else SIZES  # its largest takes many minutes
        cells, mcse = zip(*(cell(model, values, n) for n in sizes), strict=True)
        cells += ("not run",) * (len(SIZES) - len(sizes))
        errors += mcse
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(f"\nThe largest standard error is {max(errors):.1f} points.")
    print(f"Binary trials without a warning are off by at most {worst_binary_error():.1f} points.")
