"""Common rate ratios and odds ratios over strata."""

from dynhaz.rates.odds import odds_ratio
from dynhaz.rates.person_time import rate_ratio
from dynhaz.rates.ratios import Ratio

__all__ = ["Ratio", "odds_ratio", "rate_ratio"]
