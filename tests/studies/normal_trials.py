"""Two normal means with a known SD, for which Q is exact and closed forms abound."""

import functools

import pymc as pm

import pymc_qapprox as qa

QUIET = {"random_seed": 1, "progressbar": False}


@functools.cache
def means(scale=1000.0):
    with pm.Model() as model:
        arm = pm.Data("arm", [0, 1])
        control, effect = pm.Flat("control"), pm.Normal("effect", 0, pm.Data("scale", scale))
        pm.Deterministic("doubled", 2 * effect)
        pm.Deterministic("mu", control + effect * pm.math.stack([0, 1]))
        pm.Normal("y", control + effect * arm, 1, observed=[0.0, 1.0])
    return model


@functools.cache
def outcomes():
    with pm.Model() as model:
        arm, effect = pm.Data("arm", [0, 1]), pm.Data("effect", 0.3)
        pm.Deterministic("doubled", 2 * effect)
        pm.Normal("y", pm.Data("baseline", 0.0) + effect * arm, pm.Data("sd", 1.0))
    return model


def z(look):
    return look.mean("effect") / look.sd("effect")


def z_test(n, allocation=(1, 1), bound=1.959964, **changes):
    return qa.Design(means(), n, allocation=allocation, success=lambda x: z(x) > bound, **changes)
