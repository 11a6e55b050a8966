"""Small public data sets that ship with dynhaz, and simulators."""

from dynhaz.datasets.cohorts import make_frailty_cohort
from dynhaz.datasets.loaders import load_pbc, load_pbc_visits, load_veteran
from dynhaz.datasets.simulate import make_dynamic_hazard

__all__ = [
    "load_pbc",
    "load_pbc_visits",
    "load_veteran",
    "make_dynamic_hazard",
    "make_frailty_cohort",
]
