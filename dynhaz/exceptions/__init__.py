"""Errors of dynhaz."""

__all__ = ["BreakdownError"]


class BreakdownError(ValueError, RuntimeError):
    """A fit diverged. The message says where, and what to change."""
