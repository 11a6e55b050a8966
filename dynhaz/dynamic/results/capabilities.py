"""What a DynamicHazard offers to plots and workflows: draws of its paths, and its effects."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.effects import EncodedEffects, baseline_label, linear_contrast
from dynhaz.dynamic.results.bands import credible_band
from dynhaz.dynamic.results.constant_effects import overall_effects
from dynhaz.dynamic.results.paths import Paths
from dynhaz.followup.binning import are_equal
from dynhaz.followup.curves import find_bins
from dynhaz.followup.offsets import width_offsets
from dynhaz.interface.effects import AdditiveTerms, Contrast, EffectPaths, Terms
from dynhaz.interface.hazards import Curve, Draws
from dynhaz.interface.models import Model
from dynhaz.links import ratio_name
from dynhaz.support.arrays import Floats, Ints

_MOST_CELLS = 2**22


class PathDraws(Draws):
    """Whole paths from the posterior, which walk on past the last bin."""

    def __init__(self, paths: Paths, *, has_clusters: bool) -> None:
        self._paths, self.drifts = paths, bool(paths.plausible_Qs.any())
        self.lacks_joint_errors = has_clusters

    def curves(self, end: float, n_draws: int, rng: np.random.Generator) -> list[Curve]:
        paths = self._paths
        n_future = paths.n_future_bins(np.array([end]))
        edges, draws = paths.extended_edges(n_future), paths.draw(n_future, n_draws, rng)
        return [partial(paths.cumulative_hazard, edges, coef) for coef in draws]

    def increments(
        self, design: Floats, times: Floats, n_draws: int, size: int, rng: np.random.Generator
    ) -> Iterator[Floats] | None:
        """Use only the bins that the times touch, if coefficients mean the same in any bin."""
        paths = self._paths
        if paths.link.discrete and not are_equal(np.diff(paths.edges)):
            return None
        n_future = paths.n_future_bins(times)
        edges = paths.extended_edges(n_future)
        first, last = find_bins(edges, np.array([times.min(), times.max()]))
        if max(times.size, len(design) * size) * (last + 1 - first) > _MOST_CELLS:
            return None
        draws = paths.draw(n_future, n_draws, rng)[:, first : last + 1]
        used = edges[first : last + 2, None]
        exposure = np.diff(np.clip(times[:, None], used[:-1], used[1:]))
        return (
            (self._hazards(design, draws[at : at + size]) @ exposure).swapaxes(0, 1)
            for at in range(0, n_draws, size)
        )

    def _hazards(self, design: Floats, draws: Floats) -> Floats:
        """Return shape (n_rows, n_draws, n_bins), by taking the draws as one long path."""
        coef = draws.reshape(-1, draws.shape[2])
        edges = self._paths.extended_edges(len(coef))[: len(coef) + 1]
        return self._paths.hazards(design, edges, coef).reshape(len(design), *draws.shape[:2])


class PathEffects(EncodedEffects):
    """A path for each coefficient."""

    change_over_time = True

    def __init__(
        self, model: Model, paths: Paths, rows_at_risk: Ints, subjects_at_risk: Ints | None
    ) -> None:
        super().__init__(model)
        self._paths, self.ratio_name = paths, ratio_name(paths.link)
        self._rows_at_risk, self._subjects_at_risk = rows_at_risk, subjects_at_risk

    def over_time(
        self, terms: Terms, level: float, *, simultaneous: bool, names: list[str] | None
    ) -> EffectPaths:
        paths, subjects = self._paths, self._subjects_at_risk
        lower, upper = credible_band(paths, paths.to_average, level, simultaneous)
        names, index = self.panels(terms, names)
        # A column that was not estimated has coefficients of 0, which would read as no effect.
        blank = np.where(paths.estimated, 0.0, np.nan)
        static = np.append(np.nan, overall_effects(paths).coef) + blank
        # A discrete link's baseline would otherwise rise and fall with the widths of the bins.
        shift = np.tile(blank, (len(lower), 1))
        shift[:, 0] = -width_offsets(paths.link, paths.axis.bins, rigid=False)
        return EffectPaths(
            bin_edges=paths.edges.copy(),
            estimate=(paths.coef @ paths.to_average.T + shift)[:, index],
            lower=(lower + shift)[:, index],
            upper=(upper + shift)[:, index],
            names=names,
            static=static[index],
            baseline_label=baseline_label(paths.link),
            n_at_risk=self._rows_at_risk if subjects is None else subjects,
            at_risk_label="Rows at risk" if subjects is None else "Subjects at risk",
        )

    def contrast(self, X: ArrayLike, time: float | None) -> Contrast:
        if time is None:
            raise ValueError(
                f"The effects of {self._name} change over time. Give `time`, or draw them over "
                "time with CoefficientDisplay."
            )
        mean, cov = self._paths.moments_at(np.array([time], dtype=np.float64))
        to_coef = self._paths.coordinates.to_user[1:]
        return linear_contrast(self._changes(X), to_coef @ mean[0], to_coef @ cov[0] @ to_coef.T)

    def additive_terms(self, end: float) -> AdditiveTerms:
        edges, coef = self._paths.extend_to(np.array([end]))
        coef = self._paths.coordinates.to_user[1:] @ coef.T
        return AdditiveTerms(self._encoded, coef, self._terms(len(coef)), edges)
