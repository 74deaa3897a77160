"""The paper's Figure 1: the Q-approximation step by step, for Example 2.

It writes figure1.png, or the file that is named on the command line.
"""

import os
import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from matplotlib import ticker
from scipy import stats

import pymc_qapprox as qa

quick = bool(os.environ.get("QAPPROX_QUICK"))

with pm.Model() as analysis:
    arm = pm.Data("arm", [0, 1])
    p = pm.Beta("p", 1, 1, shape=2)
    pm.Deterministic("delta", p[1] - p[0])
    pm.Bernoulli("y", p[arm], observed=[0, 1])

with pm.Model() as simulation:
    arm = pm.Data("arm", [0, 1])
    rate = pm.Data("rate", [0.4, 0.61])
    pm.Bernoulli("y", rate[arm])

design = qa.Design(
    analysis, n=100, allocation=[1, 1], success=lambda look: look.prob("delta", above=0) >= 0.9
)
methods = {
    "importance": {"label": "full simulation", "color": "#0072B2", "marker": "o", "ls": "-"},
    "q": {"label": "Q", "color": "#D55E00", "marker": "s", "ls": "--"},
}


def rates(n):
    """The effect shrinks as the trial grows, so that the power has a limit below 1."""
    return [0.4, 0.4 + 2.1 / np.sqrt(n)]


def power(n, method, replicates, seed):
    result = qa.simulate(
        design.replace(n=n),
        simulation,
        {"rate": rates(n)},
        method=method,
        replicates=replicates,
        random_seed=seed,
        executor="serial",
        progressbar=False,
    )
    return result.summary().set_index("oc").loc["p_success"]


def exact_power(n):
    """Add up the probabilities of all the pairs of responder counts that succeed."""
    responders, x = np.arange(n // 2 + 1), (np.arange(4000) + 0.5) / 4000
    posterior = stats.beta(1 + responders[:, None], 1 + n // 2 - responders[:, None])
    better = posterior.pdf(x) @ posterior.sf(x).T / len(x)
    control, treated = (stats.binom.pmf(responders, n // 2, rate) for rate in rates(n))
    return control @ (better >= 0.9) @ treated


figure, ((a, b, c), (d, e, f)) = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
qa.plot_likelihood(design, simulation, var_name="p[0]", random_seed=1, ax=a)
qa.plot_centers(design, simulation, random_seed=1, ax=b)
qa.plot_curvature(design, simulation, n=[50, 100, 200, 400, 800, 1600], random_seed=1, ax=c)
qa.plot_posteriors(design, simulation, random_seed=5, ax=d)

sizes = [100, 400] if quick else [100, 150, 200, 300, 400, 800, 1600]
for method, style in methods.items():
    replicates = 1000 if quick else {"q": 100_000, "importance": 10_000}[method]
    estimate, mcse = np.transpose(
        [power(n, method, replicates, seed=n)[["estimate", "mcse"]] for n in sizes]
    )
    e.errorbar(sizes, estimate, 1.96 * mcse, capsize=2, markersize=4, linewidth=1, **style)
e.plot(sizes, [exact_power(n) for n in sizes], "k_", markersize=14, label="exact", zorder=3)
e.set(xscale="log", xlabel="Sample size n, with an effect of 2.1 / √n", ylim=(0.76, 0.84))
e.set_ylabel("Power\n(bars: 95% Monte Carlo interval)")
e.set_xticks([100, 200, 400, 800, 1600], ["100", "200", "400", "800", "1,600"])
e.legend(fontsize="small")

# Each point is many timed calls of qa.simulate, once the models have been read. The full
# simulation is by importance sampling, which is much faster than MCMC.
budgets = {"importance": [10, 100, 1000, 10_000], "q": [100, 1000, 10_000, 100_000, 1_000_000]}
truth, repeats = exact_power(100), 3 if quick else 20
for method, style in methods.items():
    points = []
    for replicates in budgets[method][: 3 if quick else None]:
        start = time.process_time()
        estimates = [power(100, method, replicates, seed)["estimate"] for seed in range(repeats)]
        seconds = (time.process_time() - start) / repeats
        squares = (100 * (np.array(estimates) - truth)) ** 2
        rmse = np.sqrt(squares.mean())
        points.append((seconds, rmse, stats.sem(squares) / (2 * rmse)))
        print(f"{method}, {replicates:,} trials: {seconds:.3f} s, RMSE {rmse:.2f} points")
    seconds, rmse, mcse = np.transpose(points)
    f.errorbar(seconds, rmse, 1.96 * mcse, capsize=2, markersize=4, linewidth=1, **style)
f.set(xscale="log", yscale="log", xlabel="Time budget (processor seconds)")
f.set_ylabel("RMSE of the power, in points\n(bars: 95% Monte Carlo interval)")
for axis in (f.xaxis, f.yaxis):
    axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())
f.legend(fontsize="small")

titles = [
    "A. log L is nearly quadratic",
    "B. Its center is nearly normal",
    "C. Its curvature is nearly fixed",
    "D. Each quadratic gives a decision",
    "E. The decisions give the power",
    "F. Error against computing time",
]
for ax, title in zip((a, b, c, d, e, f), titles, strict=True):
    ax.set_title(title, loc="left", fontweight="bold")
figure.savefig(sys.argv[1] if sys.argv[1:] else "figure1.png", dpi=110)
