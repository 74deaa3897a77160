"""How far can exacerbation counts stray from Poisson before the type I error passes 5%?"""

import numpy as np
import pymc as pm
from scipy.stats import norm

import pymc_qapprox as qa

with pm.Model() as analysis:
    arm = pm.Data("arm", [0, 1])
    intercept, effect = pm.Normal("intercept", 0, 3), pm.Normal("effect", 0, 3)
    pm.Poisson("exacerbations", pm.math.exp(intercept + effect * arm), observed=[0, 1])

with pm.Model() as simulation:
    arm = pm.Data("arm", [0, 1])
    rate = pm.Data("rate", [2.0, 2.0])
    pm.Poisson("exacerbations", rate[arm])

design = qa.Design(
    analysis,
    n=[150, 300],
    allocation=[1, 2],
    external=qa.External(n=100),
    futility=lambda look: look.prob("effect", below=0) < 0.3,
    success=lambda look: look.prob("effect", below=0) > 0.975,
)

# Treated patients are seen less often, so a share of them have no events on record.
unreported = qa.Departure(
    "unreported",
    sizes=[0.01, 0.02, 0.05],
    transform=lambda y, size, arm, noise: np.where((arm == 1) & (noise < norm.ppf(size)), 0, y),
    unit="share of treated patients who report nothing",
)

study = qa.misspecification(
    design, simulation, {"rate": [2.0, 2.0]}, departures=["auto", unreported], random_seed=1
)
print(study.summary().query("oc == 'p_success'").to_string(index=False))
print(study.asymptotics().query("parameter == 'effect'").round(3).to_string(index=False))
print(study.tipping_points("p_success", limit=0.05).to_string(index=False))
for departure, unit in study.units.items():
    print(f"Size of {departure}: {unit}")
