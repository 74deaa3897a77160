"""Example 3 of the paper: external controls inform the decision to stop for futility.

At four interim looks, a logistic model of the trial's patients and 500 external controls predicts
whether the final z test will be significant. That test uses the trial's patients alone.

The paper's table of scenarios is not available, so these scenarios are ours.
"""

import numpy as np
import pymc as pm

import pymc_qapprox as qa

with pm.Model() as logistic:
    x1, x2, arm = (pm.Data(name, [0, 1]) for name in ("x1", "x2", "arm"))
    beta = pm.Normal("beta", 0, np.sqrt(10), shape=4)
    eta = beta[0] + beta[1] * x1 + beta[2] * x2 + beta[3] * arm
    pm.Bernoulli("y", logit_p=eta, observed=[0, 1])

with pm.Model() as two_rates:
    arm = pm.Data("arm", [0, 1])
    rate = pm.Beta("rate", 1, 1, shape=2)
    pm.Bernoulli("y", rate[arm], observed=[0, 1])

# One patient. No analysis sees x3, so it confounds the comparison with the external controls.
with pm.Model() as simulation:
    arm, external = pm.Data("arm", np.array(0)), pm.Data("external", np.array(0))
    effect = pm.Data("effect", 0.0)
    external_prevalence = pm.Data("external_prevalence", [0.5, 0.5, 0.5])
    prevalence = pm.math.where(external, external_prevalence, 0.5)
    x1, x2, x3 = (pm.Bernoulli(f"x{j + 1}", prevalence[j]) for j in range(3))
    pm.Bernoulli("y", logit_p=-0.9 + 0.5 * x1 - 0.5 * x2 + x3 + effect * arm)


def significant(look):
    rate, n = look["final"].estimate("rate"), look.n_by_arm
    pooled = (rate * n).sum(-1) / n.sum(-1)
    return rate[..., 1] - rate[..., 0] > 1.645 * np.sqrt(pooled * (1 - pooled) * (1 / n).sum(-1))


design = qa.Design(
    {"interim": logistic, "final": two_rates},
    n=[36, 72, 108, 144, 182],
    allocation=[1, 2],
    external=qa.External(n=500, arm=0, used_by="interim"),
    futility=lambda look: look["interim"].predictive(significant) <= 0.2,
    success=significant,
)
controls = {"alike": [0.5, 0.5, 0.5], "worse": [0.2, 0.8, 0.2], "better": [0.2, 0.8, 0.8]}
scenarios = {
    f"{truth}, {kind} controls": {"effect": size, "external_prevalence": shares}
    for kind, shares in controls.items()
    for truth, size in {"null": 0, "effect": 0.85}.items()
}

result = qa.simulate(design, simulation, scenarios, random_seed=1)
print(result)
