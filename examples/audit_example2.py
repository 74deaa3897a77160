"""The paper's audit of Example 2: how far is Q from the truth over 96 sample sizes?

Each scenario gets 160,000 Q replicates and only 100 fully simulated trials. By enumeration, Q's
error in the power has a mean of 0.32 points and a standard deviation of 0.84.
"""

import os

import pymc as pm

import pymc_qapprox as qa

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

# The effect shrinks as the trial grows, so that the power stays near 80%.
sizes = range(50, 1001, 120 if os.environ.get("QAPPROX_QUICK") else 10)
audit = qa.audit(
    {n: design.replace(n=n) for n in sizes},
    simulation,
    {n: {"rate": [0.4, 0.4 + 2.1 / n**0.5]} for n in sizes},
    paired=True,
    replicates=100,
    q_replicates=160_000,
    random_seed=1,
)

points = 100 * audit.summary().set_index("oc").loc["p_success"]
print(f"Q's error in the power over {len(sizes)} scenarios, in points:")
for name, label, exact in (("delta", "mean", 0.32), ("tau", "SD", 0.84)):
    interval = f"{points[f'{name}_lower']:.2f} to {points[f'{name}_upper']:.2f}"
    print(f"  {label}: {points[name]:.2f} (95% interval {interval}). Over all 96 it is {exact}.")

table = audit.by_scenario().query("oc == 'p_success'").drop(columns=["design", "oc"])
print(table.head().round(3).to_string(index=False))
