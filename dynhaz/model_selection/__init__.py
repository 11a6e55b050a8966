"""Splitters that respect subjects and time, model comparison, validation, and the bootstrap."""

from dynhaz.model_selection.comparison import Comparison, Comparisons, compare
from dynhaz.model_selection.resampling import BootstrapResult, bootstrap
from dynhaz.model_selection.splitters import ForwardSplit, SubjectKFold, split_rows
from dynhaz.model_selection.validation.api import validate
from dynhaz.model_selection.validation.result import Validation

__all__ = [
    "BootstrapResult",
    "Comparison",
    "Comparisons",
    "ForwardSplit",
    "SubjectKFold",
    "Validation",
    "bootstrap",
    "compare",
    "split_rows",
    "validate",
]
