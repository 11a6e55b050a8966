"""Splitters that respect subjects and time, model comparison, and the bootstrap."""

from dynhaz.model_selection.comparison import Comparison, Comparisons, compare
from dynhaz.model_selection.resampling import BootstrapResult, bootstrap
from dynhaz.model_selection.splitters import ForwardSplit, SubjectKFold, split_rows

__all__ = [
    "BootstrapResult",
    "Comparison",
    "Comparisons",
    "ForwardSplit",
    "SubjectKFold",
    "bootstrap",
    "compare",
    "split_rows",
]
