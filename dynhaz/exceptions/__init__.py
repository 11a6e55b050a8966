"""Errors and warnings of dynhaz."""

from sklearn import exceptions

__all__ = [
    "BreakdownError",
    "ConvergenceWarning",
    "DataWarning",
    "DynhazWarning",
    "ExtrapolationWarning",
    "FitFailedWarning",
    "InferenceWarning",
    "PerformanceWarning",
]


class BreakdownError(ValueError, RuntimeError):
    """A fit diverged. The message says where, and what to change."""


class DynhazWarning(UserWarning):
    """The base class of every warning that dynhaz gives."""


class DataWarning(DynhazWarning):
    """The data or the arguments may hold a mistake, or some of the data could not be used."""


class ConvergenceWarning(DynhazWarning, exceptions.ConvergenceWarning):
    """A fit did not converge.

    It is also scikit-learn's ``ConvergenceWarning``.
    """


class ExtrapolationWarning(DynhazWarning):
    """A result reaches beyond the data: to a later time, a new level or a value out of range."""


class InferenceWarning(DynhazWarning):
    """An estimate may be biased, or its standard error and intervals may be wrong."""


class PerformanceWarning(DynhazWarning):
    """A computation will take long."""


class FitFailedWarning(DynhazWarning, exceptions.FitFailedWarning):
    """Some fits of a comparison or a bootstrap failed, and were left out.

    It is also scikit-learn's ``FitFailedWarning``.
    """


# These are not public. Workflows that allow for one cause suppress its warning by class.


class NoCurvesError(ValueError):
    """A model of another library only ranks the rows, and was asked for chances."""


class PastFollowUpWarning(ExtrapolationWarning):
    """A model that cannot forecast was asked about a time after its follow-up."""


class BeforeEntryWarning(ExtrapolationWarning):
    """A curve starts before anyone has entered its stratum."""


class ZeroHazardWarning(DataWarning):
    """An event falls where the model gives it no chance."""


class RepeatedEventsWarning(InferenceWarning):
    """Some subjects have several events, which are taken as independent."""


class BeyondKnotsWarning(ExtrapolationWarning):
    """A spline of a formula was asked about a value outside its outer knots."""


class NoTimeLeftWarning(DataWarning):
    """A row has already survived every time that it was asked about."""
