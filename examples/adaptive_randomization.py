"""Example 4 of the paper: four arms, randomized adaptively within biomarker profiles.

After every 20 patients, each profile's next patients are assigned to an arm with the posterior
probability that it is the best arm for that profile.

The paper's tables of scenarios are not available, so these scenarios are ours.
"""

import numpy as np
import pymc as pm

import pymc_qapprox as qa


def log_odds(theta, x1, x2, arm):
    """θ holds the intercept, x1, x2, then three treatments alone, with x1, and with x2."""
    alone, with_x1, with_x2 = (pm.math.concatenate([[0], theta[j : j + 3]])[arm] for j in (3, 6, 9))
    return theta[0] + theta[1] * x1 + theta[2] * x2 + alone + with_x1 * x1 + with_x2 * x2


with pm.Model() as analysis:
    x1, x2, arm = (pm.Data(name, [0, 1]) for name in ("x1", "x2", "arm"))
    theta = pm.Normal("theta", 0, np.sqrt(10), shape=12)
    pm.Deterministic("eta", log_odds(theta, *np.indices((2, 2, 4))))  # by x1, x2 and arm
    pm.Bernoulli("y", logit_p=log_odds(theta, x1, x2, arm), observed=[0, 1])

with pm.Model() as simulation:
    arm = pm.Data("arm", np.array(0))
    theta = pm.Data("theta", np.zeros(12))
    x1, x2 = pm.Bernoulli("x1", 0.5), pm.Bernoulli("x2", 0.5)
    pm.Bernoulli("y", logit_p=log_odds(theta, x1, x2, arm))

design = qa.Design(
    analysis,
    n=range(20, 161, 20),
    allocation=[1, 1, 1, 1],
    randomization="simple",
    strata=["x1", "x2"],
    adapt=lambda look: look.prob_best("eta"),
)
scenarios = {
    "null": {"theta": [-0.85, 0.4, 0.4, 0, 0, 0, 0, 0, 0, 0, 0, 0]},
    "effects": {"theta": [-0.85, 0.4, 0.4, 0.4, 0.4, 1, 1.2, 0, -0.6, 0, 1.2, -0.6]},
}

# With ten patients per arm and profile, Q warns. It finds the means well, but its SDs run low.
result = qa.simulate(design, simulation, scenarios, random_seed=1)
patients = result.by_arm().pivot(index=["scenario", "x1", "x2"], columns="arm")
print(patients.round(1))
