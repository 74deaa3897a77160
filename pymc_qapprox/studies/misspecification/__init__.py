"""Departures from a scenario that suit its outcome, and the study that runs them."""

from pymc_qapprox.studies.misspecification.departure import Departure
from pymc_qapprox.studies.misspecification.study import misspecification

__all__ = ["Departure", "misspecification"]
