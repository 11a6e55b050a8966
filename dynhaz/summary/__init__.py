"""Tables of results, as text, HTML and pandas."""

from dynhaz.summary.table import Summary

__all__ = ["Summary"]
