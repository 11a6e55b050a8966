"""Small public data sets that ship with dynhaz, and simulators."""

from dynhaz.datasets.cohorts import make_frailty_cohort
from dynhaz.datasets.families import make_clustered_competing_risks
from dynhaz.datasets.lifespans import make_multilevel_cohort
from dynhaz.datasets.loaders import (
    load_gbsg,
    load_pbc,
    load_pbc_visits,
    load_rotterdam,
    load_twins,
    load_veteran,
)
from dynhaz.datasets.simulate import make_dynamic_hazard

__all__ = [
    "load_gbsg",
    "load_pbc",
    "load_pbc_visits",
    "load_rotterdam",
    "load_twins",
    "load_veteran",
    "make_clustered_competing_risks",
    "make_dynamic_hazard",
    "make_frailty_cohort",
    "make_multilevel_cohort",
]
