"""Common rate ratios and odds ratios over strata, and nested case-control samples."""

from dynhaz.rates.controls import sample_controls
from dynhaz.rates.odds import odds_ratio
from dynhaz.rates.person_time import rate_ratio
from dynhaz.rates.ratios import Ratio

__all__ = ["Ratio", "odds_ratio", "rate_ratio", "sample_controls"]
