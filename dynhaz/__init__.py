"""Survival analysis in which effects change over time."""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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

# Each is imported when it is first used, so a process waits only for the models that it fits.
_HOMES = {
    "CauseSpecific": "competing.cause_specific",
    "ClusteredCompetingRisks": "competing.clustered",
    "FineGray": "competing.fine_gray",
    "CoxPoisson": "cox.estimator",
    "DynamicHazard": "dynamic.estimator",
    "FrailtyCox": "frailty.estimator",
    "HazardGAM": "gam.estimator",
    "make_competing_target": "inputs.target",
    "make_target": "inputs.target",
    "Landmark": "landmark.estimator",
    "MultilevelAFT": "multilevel.aft",
    "MultilevelHazard": "multilevel.hazard",
}
# Earlier pickles name functions and results by the modules that they were in.
_MOVED = {
    "inference": "base.inference",
    "risksets": "followup.risksets",
    "target": "inputs.target",
    "dynamic.diagnostics": "dynamic.results.diagnostics",
    "dynamic.surprise": "dynamic.update.surprise",
}


def _find(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = found = getattr(import_module(f"dynhaz.{_HOMES[name]}"), name)
        return found
    if name.isalpha() and name not in _MOVED and find_spec(f"dynhaz.{name}"):
        return import_module(f"dynhaz.{name}")
    raise AttributeError(f"module 'dynhaz' has no attribute {name!r}")


if not TYPE_CHECKING:  # which would then take any misspelt name for a real one
    __getattr__ = _find


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools ask every module for these
            raise AttributeError(name)
        new = _MOVED[self.__name__.removeprefix("dynhaz.")]
        return getattr(import_module(f"dynhaz.{new}"), name)


sys.modules.update({f"dynhaz.{old}": _MovedModule(f"dynhaz.{old}") for old in _MOVED})
