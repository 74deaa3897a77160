"""The multi-stage design of the paper's §2.5: Example 2 with interim looks for futility.

The trial stops at a look if the posterior probability of benefit is at most that look's
threshold. The paper leaves the sample sizes and the interim thresholds open, so these are ours.
"""

import pymc as pm

import pymc_qapprox as qa

with pm.Model() as analysis:
    arm = pm.Data("arm", [0, 1])
    p = pm.Beta("p", 1, 1, shape=2)
    pm.Deterministic("delta", p[1] - p[0])
    pm.Bernoulli("y", p[arm], observed=[0, 1])

with pm.Model() as simulation:
    arm = pm.Data("arm", [0, 1])
    rate = pm.Data("rate", [0.4, 0.4])
    pm.Bernoulli("y", rate[arm])

thresholds = [0.3, 0.5, 0.7]

design = qa.Design(
    analysis,
    n=[100, 200, 300, 400],
    allocation=[1, 1],
    futility=lambda look: look.prob("delta", above=0) <= thresholds[look.index],
    success=lambda look: look.prob("delta", above=0) > 0.9,
)
scenarios = {
    "harm": {"rate": [0.4, 0.35]},
    "null": {"rate": [0.4, 0.4]},
    "effect": {"rate": [0.4, 0.52]},
}

result = qa.simulate(design, simulation, scenarios, replicates=100_000, random_seed=1)
print(result, result.by_look().to_string(index=False), sep="\n\n")
