"""Covariance models for the frailties of `dynhaz.FrailtyCox`."""

from dynhaz.frailty.covariances import DistanceDecay, MovingAverage, Nested, Shared

__all__ = ["DistanceDecay", "MovingAverage", "Nested", "Shared"]
