"""The observations of a log-duration model."""

import numpy as np

from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import Followup
from dynhaz.multilevel.distributions import DISTRIBUTIONS
from dynhaz.multilevel.outcomes import Outcomes, Pullback, sum_by
from dynhaz.numerics.newton import Sums
from dynhaz.numerics.quasinewton import made_positive
from dynhaz.support.arrays import Floats, Ints

_SHAPE_STEP = 1e-5
# When covariates or clusters fit the times exactly, the likelihood grows as the scale shrinks.
LEAST_SCALE = 2e-3


def scale_of(extra: float) -> float:
    """Return the scale over the spread. It is exponential, but for a smooth floor."""
    return float(LEAST_SCALE * np.cosh(np.clip(extra, -30, 30)))


class Durations(Outcomes):
    """Each row's end, and with a negative weight its survival to a late entry.

    Coefficients are in units of ``spread``, the standard deviation of the log event times,
    and the extra number sets the scale.
    """

    n_extra = 1

    def __init__(self, scaled: Floats, followup: Followup, distribution: str) -> None:
        if (bad := followup.start < -followup.tolerance).any():
            raise ValueError(
                f"Log time needs follow-up after 0, but the start is negative in row "
                f"{first_few(followup.rows[bad])}. Shift all times to a true origin."
            )
        if (bad := followup.stop <= followup.tolerance).any():
            raise ValueError(
                f"A time of 0 has no logarithm, in row {first_few(followup.rows[bad])}. Add half a "
                "unit of time to those rows, or use MultilevelHazard."
            )
        self._law = DISTRIBUTIONS[distribution]
        present = np.column_stack(
            [np.ones(len(followup.rows), dtype=bool), followup.start > followup.tolerance]
        )
        index, is_entry = np.nonzero(present)
        self.rows, self.weight = followup.rows[index], followup.weight[index] * (1 - 2 * is_entry)
        self._event = followup.event[index] & (is_entry == 0)
        self._log_time = np.log(np.where(is_entry, followup.start[index], followup.stop[index]))
        at_events, weight = self._log_time[self._event], self.weight[self._event]
        self.location = float(np.average(at_events, weights=weight))
        self.spread = float(np.sqrt(np.average((at_events - self.location) ** 2, weights=weight)))
        self.spread = self.spread if self.spread > 1e-9 else 1.0
        self._design = np.column_stack([np.ones(len(index)), scaled[self.rows]])
        self._standard = (self._log_time - self.location) / self.spread

    def start(self) -> Floats:
        # Wide enough that no censored time is all but impossible.
        late = self._standard[~self._event & (self.weight > 0)].max(initial=0.0)
        return np.append(
            np.zeros(self._design.shape[1]), np.arccosh(max(1.0, late / 3) / LEAST_SCALE)
        )

    def fits_exactly(self, parameters: Floats) -> bool:
        return scale_of(parameters[-1]) < 1.01 * LEAST_SCALE

    def lead_up_to(self, extra: Floats) -> list[Floats]:
        # Under a small scale, a poor start lies where the likelihood is a wall or a straight line.
        widest = self.start()[-1]
        return [np.array([wider]) for wider in np.arange(widest, abs(extra[0]) + 0.5, -1.0)]

    def column_products(self) -> Floats:
        return (self._design * np.abs(self.weight)[:, None]).T @ self._design

    def ranges(self) -> Floats:
        return np.append(np.ptp(self._design, axis=0), 0.0)

    def predictors(self, coef: Floats) -> tuple[Floats, float, Pullback]:
        jacobian = -self.weight[self._event] @ (self._log_time[self._event] + np.log(self.spread))
        return self._design @ coef, float(jacobian), lambda gradient: gradient @ self._design

    def scores(self, coef: Floats, by_eta: Floats, unit: Ints) -> Floats:
        return sum_by(unit, by_eta[:, None] * self._design)

    def terms(self, eta: Floats, extra: Floats, part: slice, order: int) -> list[Floats]:
        scale, event = scale_of(extra[0]), self._event[part]
        z = (self._standard[part, None] - eta) / scale
        out = np.empty((max(order, 1) + 1, *z.shape))
        for rows, function in ((event, self._law.log_density), (~event, self._law.log_survival)):
            for k, term in enumerate(function(z[rows], scale * self.spread)[: len(out)]):
                out[k, rows] = term * (-1 / scale) ** k
        out[0] -= np.log(scale) * event[:, None]
        return list(out)

    def extra_slopes(
        self, eta: Floats, extra: Floats, part: slice, terms: list[Floats]
    ) -> list[Floats]:
        if self._law.has_shape:
            # The incomplete gamma function has no closed derivative in its shape.
            up, down = (
                self.terms(eta, extra + k * _SHAPE_STEP, part, len(terms) - 1) for k in (1, -1)
            )
            return [(a - b) / (2 * _SHAPE_STEP) for a, b in zip(up[:-1], down, strict=False)]
        gap = self._standard[part, None] - eta
        own = [self._event[part, None], *(k * terms[k] for k in range(1, len(terms) - 1))]
        return [
            (gap * higher - less) * np.tanh(extra[0])
            for higher, less in zip(terms[1:], own, strict=True)
        ]

    def static_sums(self, parameters: Floats) -> Sums:
        eta, value, _ = self.predictors(parameters[:-1])
        eta, extra, everything = eta[:, None], parameters[-1:], slice(None)

        def in_scale(extra: Floats, order: int) -> tuple[list[Floats], list[Floats]]:
            terms = self.terms(eta, extra, everything, order)
            return self.weighted(terms), self.weighted(
                self.extra_slopes(eta, extra, everything, terms)
            )

        terms, slopes = in_scale(extra, 2)
        up, down = (in_scale(extra + step, 1)[1][0].sum() for step in (1e-4, -1e-4))
        cross = slopes[1].T @ self._design
        information = -np.block(
            [[(self._design * terms[2]).T @ self._design, cross.T], [cross, (up - down) / 2e-4]]
        )
        score = np.append(terms[1].T @ self._design, slopes[0].sum())
        return score, made_positive(information), value + float(terms[0].sum())
