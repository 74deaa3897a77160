"""Example 2 of the paper: a two-arm trial with binary outcomes, by Q and by MCMC.

Each arm has 50 patients. The trial succeeds if the treatment is better with a posterior
probability of at least 0.9.
"""

import os

import pymc as pm

import pymc_qapprox as qa

# The model that the protocol fits. Its data are placeholders.
with pm.Model() as analysis:
    arm = pm.Data("arm", [0, 1])
    p = pm.Beta("p", 1, 1, shape=2)
    pm.Deterministic("delta", p[1] - p[0])
    pm.Bernoulli("y", p[arm], observed=[0, 1])

# How patients really arise. A scenario sets `rate`.
with pm.Model() as simulation:
    arm = pm.Data("arm", [0, 1])
    rate = pm.Data("rate", [0.4, 0.61])
    pm.Bernoulli("y", rate[arm])

design = qa.Design(
    analysis,
    n=100,
    allocation=[1, 1],
    success=lambda look: look.prob("delta", above=0) >= 0.9,
)
scenarios = {"null": {"rate": [0.4, 0.4]}, "effect": {"rate": [0.4, 0.61]}}

# Each MCMC trial is a real NUTS fit, and PyMC's own sampler is much slower than nutpie.
fits = 150
if qa.Sampler().nuts_sampler != "nutpie":
    fits = 15
    print("nutpie is not installed, so MCMC gets few trials and its figures are rough.")
if os.environ.get("QAPPROX_QUICK"):
    fits = 5

comparison = qa.compare(
    design, simulation, scenarios, replicates=100_000, mcmc_replicates=fits, random_seed=1
)
print(comparison)
print("\n`difference` is Q less MCMC, and `mcse` is its Monte Carlo standard error.")
