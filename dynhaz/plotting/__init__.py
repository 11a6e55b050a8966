"""Displays. Each computes in a class method and draws in ``plot``; they need matplotlib."""

from dynhaz.plotting.calibration import CalibrationDisplay
from dynhaz.plotting.coefficients import CoefficientDisplay
from dynhaz.plotting.comparison import ComparisonDisplay
from dynhaz.plotting.covariate import EffectDisplay
from dynhaz.plotting.effects import ClusterEffectDisplay
from dynhaz.plotting.explanation import ExplanationDisplay
from dynhaz.plotting.forecast import ForecastDisplay
from dynhaz.plotting.forest import ForestDisplay
from dynhaz.plotting.history import HistoryDisplay
from dynhaz.plotting.incidence import IncidenceDisplay
from dynhaz.plotting.steps import StepCurveDisplay
from dynhaz.plotting.survival import SurvivalCurveDisplay
from dynhaz.plotting.validation import ValidationDisplay

__all__ = [
    "CalibrationDisplay",
    "ClusterEffectDisplay",
    "CoefficientDisplay",
    "ComparisonDisplay",
    "EffectDisplay",
    "ExplanationDisplay",
    "ForecastDisplay",
    "ForestDisplay",
    "HistoryDisplay",
    "IncidenceDisplay",
    "StepCurveDisplay",
    "SurvivalCurveDisplay",
    "ValidationDisplay",
]
