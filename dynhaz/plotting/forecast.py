"""Past counts of events, and the fan of their forecast."""

from typing import Any, Self

import numpy as np

from dynhaz.inputs.labels import find_labels
from dynhaz.inputs.target import RELATIVE_TOLERANCE, as_numbers
from dynhaz.inputs.validation import split_target
from dynhaz.plotting.style import GREY, legend, literal, one_axes
from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require

_INNER_LEVEL, _SHADE = 0.5, 0.18
_LIKE_MONTHS = 0.12
_MOST_MARKERS, _MOST_PAST_PERIODS = 60, 10_000


class ForecastDisplay:
    """The events of past periods, and a fan of prediction intervals for those to come.

    Parameters
    ----------
    forecast : dynhaz.inspection.EventForecast
    history : ndarray, optional
        The counts in the periods up to the forecast's start, each as long as its first.
    actual : ndarray, optional
        The counts in as many of the forecast's periods as have passed.

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
    """

    def __init__(
        self, forecast: Any, *, history: Floats | None = None, actual: Floats | None = None
    ) -> None:
        self.forecast = forecast
        self.history = np.empty(0) if history is None else history
        self.actual = np.empty(0) if actual is None else actual

    @classmethod
    def from_forecast(
        cls,
        forecast: Any,
        *,
        history: Any = None,
        actual: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Draw a result of `dynhaz.inspection.forecast_events`.

        Parameters
        ----------
        forecast : EventForecast
        history : array-like of counts, or a target y, optional
            The events of the periods up to the forecast's start, oldest first, each as long as its
            first. A target's events are counted, without weights, in the periods that it spans.
            The model's ``n_events_`` is spread evenly over each bin's periods.
        actual : array-like of counts, or a target y, optional
            Likewise, what then happened to the forecast's units.
        ax : Axes, optional
        **options
            Passed to `plot`.
        """
        if not hasattr(forecast, "by_period"):
            raise ValueError(
                "`forecast` must be a result of dynhaz.inspection.forecast_events, but is a "
                f"{type(forecast).__name__}."
            )
        history, actual = _counts(forecast, history, "history"), _counts(forecast, actual, "actual")
        if len(actual) > len(forecast.times):
            raise ValueError(
                f"`actual` has {len(actual)} counts, but the forecast has {len(forecast.times)} "
                "periods."
            )
        return cls(forecast, history=history, actual=actual).plot(ax, **options)

    def plot(
        self,
        ax: Any = None,
        *,
        cumulative: bool = False,
        xlabel: str | None = None,
        **line_options: Any,
    ) -> Self:
        """Draw each period's count at its end, or with ``cumulative`` the running total.

        That runs from the beginning of the history. Other options go to the forecast's line.
        """
        self.ax_ = ax = one_axes(ax, (6.5, 3.8))
        self.figure_, forecast = ax.figure, self.forecast
        past = forecast.start + _width(forecast) * np.arange(-len(self.history), 1)
        base = self.history.sum() if cumulative else 0.0
        if len(self.history):
            points = (
                (past, np.r_[0, self.history.cumsum()]) if cumulative else (past[1:], self.history)
            )
            marker = "o" * (len(past) <= _MOST_MARKERS)
            ax.plot(*points, color=GREY, linewidth=1, marker=marker, markersize=3, label="history")
            ax.axvline(forecast.start, color=GREY, linewidth=0.7, linestyle=":", zorder=0)
        self._draw_fan(base if cumulative else None, line_options)
        if len(self.actual):
            counts = base + self.actual.cumsum() if cumulative else self.actual
            times = forecast.times[: len(counts)]
            ax.plot(times, counts, "o", color="black", markersize=3.5, label="actual")
        what = "Events" if forecast.cause is None else f"Events of cause {literal(forecast.cause)}"
        ax.set_ylabel(f"{what}, running total" if cumulative else f"{what} in each period")
        ax.set_xlabel(("Time from now" if forecast.ahead else "Time") if xlabel is None else xlabel)
        ax.update_datalim([(forecast.times[0], 0), (forecast.times[0], 1)])
        ax.autoscale(axis="y")
        ax.set_ylim(bottom=-0.02 * ax.get_ylim()[1])  # a count of 0 stays in sight
        ticker = require("matplotlib.ticker", "Plotting")
        ax.yaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        if (np.r_[forecast.start, forecast.times] % 1 == 0).all():
            ax.xaxis.set_major_locator(
                ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
            )
        legend(ax)
        return self

    def _draw_fan(self, base: float | None, line_options: dict[str, Any]) -> None:
        """Draw the counts by period, or with a ``base`` their running total from there."""
        ax, forecast = self.ax_, self.forecast
        times = forecast.times if base is None else np.r_[forecast.start, forecast.times]

        def curves(level: float) -> Floats:
            own = forecast.with_level(level)
            if base is None:
                return np.array(own.by_period)
            return base + np.pad(own.cumulative, [(0, 0), (1, 0)])

        options = {"label": "expected", "marker": "o" * (len(times) == 1)} | line_options
        color = ax.plot(times, curves(forecast.level)[0], **options)[0].get_color()
        levels = [forecast.level, _INNER_LEVEL][: 1 + (forecast.level > _INNER_LEVEL)]
        # A single period has no neighbour to join, so its fan is a bar.
        across = times if len(times) > 1 else times + _width(forecast) * np.array([-0.3, 0.3])
        for depth, level in enumerate(levels):
            ax.fill_between(
                across,
                *np.broadcast_to(curves(level)[1:], (2, len(across))),
                color=color,
                alpha=_SHADE * (1 + depth / 2),
                linewidth=0,
                label=f"{100 * level:g}% interval",
            )


def _width(forecast: Any) -> float:
    return float(forecast.times[0] - forecast.start)


def _in_periods(forecast: Any, edges: Floats, counts: Floats) -> Floats:
    """Spread the events of a model's bins evenly over periods of the forecast's length."""
    width, tolerance = _width(forecast), RELATIVE_TOLERANCE * np.abs(edges).max()
    if forecast.ahead or abs(edges[-1] - forecast.start) > width / 2:
        raise ValueError(
            f"`history` holds the events of the model's bins, which end at {edges[-1]:g} on its "
            "own clock, and not where this forecast starts. Give the periods' counts up to then."
        )
    if np.allclose(np.diff(edges), width, rtol=_LIKE_MONTHS, atol=0):
        return counts.astype(np.float64)
    n_past = int(np.clip((edges[-1] - edges[0] + tolerance) / width, 0, _MOST_PAST_PERIODS))
    ends = edges[-1] + width * np.arange(-n_past, 1)
    return np.diff(np.interp(ends, edges, np.append(0, np.cumsum(counts))))


def _counts(forecast: Any, given: Any, name: str) -> Floats:
    """Return counts as they are given, or those of a target's events."""
    if given is None:
        return np.empty(0)
    if not np.asarray(given).dtype.names:
        if ((counts := as_numbers(given, name)) < 0).any():
            raise ValueError(f"`{name}` must hold counts of events, but has {counts.min():g}.")
        is_of_bins = forecast._bins is not None and np.array_equal(counts, forecast._bins[1])
        return (
            _in_periods(forecast, *forecast._bins) if is_of_bins and name == "history" else counts
        )
    if forecast.ahead:
        raise ValueError(
            "This forecast counts time from each row's `given`, so a target's times do not say in "
            f"which period an event fell. Give `{name}` as a count for each period."
        )
    start, stop, event, _ = split_target(given)
    if forecast.cause is not None and "cause" in given.dtype.names:
        event = event & (find_labels(np.array([forecast.cause]), given["cause"]) == 0)
    edges = np.r_[forecast.start, forecast.times]
    tolerance = RELATIVE_TOLERANCE * np.abs(edges).max()
    last = stop.max(initial=-np.inf) + tolerance
    if name == "history":
        if last < forecast.start - _width(forecast):
            raise ValueError(
                f"`history` ends at {last - tolerance:g}, over a period before the forecast starts "
                f"at {forecast.start:g}. Give the follow-up until then."
            )
        span = forecast.start - (0.0 if start is None else start.min()) + tolerance
        n_past = int(np.clip(span / _width(forecast), 0, _MOST_PAST_PERIODS))
        edges = forecast.start + _width(forecast) * np.arange(-n_past, 1)
    else:
        edges = edges[edges <= last]
    return np.diff(np.searchsorted(np.sort(stop[event]), edges + tolerance)).astype(np.float64)
