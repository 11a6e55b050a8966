"""Survival analysis in which effects change over time."""

import sys

from dynhaz.competing.cause_specific import CauseSpecific
from dynhaz.competing.clustered import ClusteredCompetingRisks
from dynhaz.competing.fine_gray import FineGray
from dynhaz.cox.estimator import CoxPoisson
from dynhaz.dynamic.estimator import DynamicHazard
from dynhaz.frailty.estimator import FrailtyCox
from dynhaz.gam.estimator import HazardGAM
from dynhaz.inputs.target import make_competing_target, make_target
from dynhaz.landmark.estimator import Landmark
from dynhaz.multilevel.aft import MultilevelAFT
from dynhaz.multilevel.hazard import MultilevelHazard

__version__ = "0.3.0"

__all__ = [
    "CauseSpecific",
    "ClusteredCompetingRisks",
    "CoxPoisson",
    "DynamicHazard",
    "FineGray",
    "FrailtyCox",
    "HazardGAM",
    "Landmark",
    "MultilevelAFT",
    "MultilevelHazard",
    "make_competing_target",
    "make_target",
]

# Earlier pickles name functions and results by the modules that they were in.
_MOVED = {
    "inference": "base.inference",
    "risksets": "followup.risksets",
    "target": "inputs.target",
    "dynamic.diagnostics": "dynamic.results.diagnostics",
    "dynamic.surprise": "dynamic.update.surprise",
}
sys.modules.update({f"dynhaz.{old}": sys.modules[f"dynhaz.{new}"] for old, new in _MOVED.items()})
