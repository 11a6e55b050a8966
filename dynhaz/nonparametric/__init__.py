"""The classical estimators and tests that an analysis starts with."""

from dynhaz.nonparametric.curves import Curves
from dynhaz.nonparametric.estimators import interval_hazards, kaplan_meier, nelson_aalen
from dynhaz.nonparametric.gray import gray_test
from dynhaz.nonparametric.incidence import aalen_johansen
from dynhaz.nonparametric.ranks import rank_test

__all__ = [
    "Curves",
    "aalen_johansen",
    "gray_test",
    "interval_hazards",
    "kaplan_meier",
    "nelson_aalen",
    "rank_test",
]
