"""Operating characteristics of trial designs, derived from PyMC models.

The names in `__all__` are the public interface. Every submodule is private.
"""

from pymc_qapprox.design.boundaries import obrien_fleming, pocock
from pymc_qapprox.design.design import Design
from pymc_qapprox.design.external import External
from pymc_qapprox.design.weights import allocation_weights
from pymc_qapprox.errors import AccuracyWarning, UnsupportedModelError
from pymc_qapprox.methods.mcmc import Sampler
from pymc_qapprox.results.result import Result
from pymc_qapprox.studies.compare import compare
from pymc_qapprox.studies.derive import derive
from pymc_qapprox.studies.replicate import draw_replicate
from pymc_qapprox.trial.look import Look
from pymc_qapprox.trial.simulate import simulate

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Design",
    "External",
    "Look",
    "Result",
    "Sampler",
    "UnsupportedModelError",
    "allocation_weights",
    "compare",
    "derive",
    "draw_replicate",
    "obrien_fleming",
    "pocock",
    "simulate",
]
