"""The summary table of a dynamic model."""

from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np

from dynhaz.base.inference import (
    coefficient_columns,
    explain,
    interaction_note,
    joint_tests,
    reference_facts,
    remarks_on,
)
from dynhaz.dynamic.fit.half_life import shortest_half_life
from dynhaz.dynamic.results.constant_effects import overall_effects
from dynhaz.dynamic.results.paths import Paths
from dynhaz.followup.bin_totals import bin_facts
from dynhaz.inputs.terms import term_groups
from dynhaz.links import ratio_name
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.statespace.constancy import constancy_test
from dynhaz.statespace.smoother import Posterior
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from dynhaz.dynamic.results.model import DynamicModel

# The shares of the events that mark early and late. The very first and last bins know little.
_EARLY, _LATE = 0.1, 0.9
# The multiply-adds that a summary may spend on tests of constant effects: some seconds.
_MOST_WORK = 1e10
_WIDTH = 96


def summarize(model: "DynamicModel", paths: Paths) -> Summary:
    """Return each term's overall ratio, whether it changes, and its ratio early and late."""
    overall, ratio = overall_effects(paths), ratio_name(paths.link)
    ends, names = _early_and_late(paths), ["intercept", *model.term_names_]
    with np.errstate(over="ignore"):
        early, late = np.exp(model.coef_[ends])
    effects = coefficient_columns(overall.coef, standard_deviations(overall.cov), ratio)
    effects |= {"early": early, "late": late}
    columns = _path_columns(model, paths) | {
        name: np.append(np.nan, np.where(paths.estimated[1:], values, np.nan))
        for name, values in effects.items()
    }
    columns["p_change"] = _p_change(paths)
    remarks = _remarks(paths, columns["p_change"])
    # The test looks for drift, and can miss a short spike or lull that is beyond doubt.
    if not remarks[0] and np.abs(paths.jumps).max() > 1e-9:
        columns["p_change"][0], remarks[0] = np.nan, "changes"
    is_robust = paths.robust is not None
    return Summary(
        title=f"DynamicHazard: {type(paths.link).__name__} link, order {paths.order}, "
        f"{model.filter_!r}" + ", robust errors" * is_robust,
        index=names,
        columns=columns,
        facts={
            **model._counts,
            **model._cluster_facts(),
            **bin_facts(paths.edges, int(model.n_events_.sum()), paths.n_left_out),
            **_half_life_fact(model, paths),
            # It is no likelihood of dependent rows, and so no ground for comparing fits.
            **({} if is_robust else {"log-likelihood": model.log_likelihood_}),
            "iterations": f"{model.n_iter_} ({'' if model.converged_ else 'not '}converged)",
            **joint_tests(*overall, term_groups(model, names[1:]), robust=is_robust),
            **reference_facts(model),
        },
        note="\n".join(
            [_note(model, paths, ratio, ends), *explain(remarks), *interaction_note(model)]
        ),
        shown=[ratio, "lower_95", "upper_95", "p_value", "p_change", "early", "late"],
        remarks=remarks,
    )


def _half_life_fact(model: "DynamicModel", paths: Paths) -> dict[str, str]:
    origin = "estimated" if isinstance(model.half_life, str) else "given"
    if origin == "estimated" and np.isclose(paths.half_life, shortest_half_life(paths.walk.widths)):
        origin += ", at its lower limit"
    if paths.half_life < np.inf:
        return {
            "half-life" + " of trends" * (paths.order == 2): f"{paths.half_life:.3g} ({origin})"
        }
    return {"half-life": "none (estimated)"} if origin == "estimated" else {}


def _early_and_late(paths: Paths) -> Ints:
    """Return two bins. The intercept's information counts the events, with their weights."""
    j = paths.coordinates.intercept
    so_far = np.cumsum(np.maximum(paths.information[:, j, j], 0.0))
    return np.searchsorted(so_far, np.array([_EARLY, _LATE]) * so_far[-1])


def _can_afford_tests(paths: Paths) -> bool:
    walk, n_bins = paths.walk, len(paths.edges) - 1
    n_sums = 0 if paths.sandwich is None else len(paths.sandwich.meat)
    each_bin = n_bins**2 + (10 * walk.n_states + n_sums) * walk.n_states**2
    return walk.n_varying * n_bins * each_bin <= _MOST_WORK


def _p_change(paths: Paths) -> Floats:
    """Return each term's p-value for a constant effect, or NaN if it was not tested."""
    p_values = np.full(len(paths.varying), np.nan)
    if _can_afford_tests(paths):
        p_values[paths.terms[: paths.walk.n_varying]] = _constancy_tests(paths)[1]
    return p_values


def _remarks(paths: Paths, p_change: Floats) -> list[str]:
    """Return a word for each row: a warning if it needs one, or else how it behaves in time."""
    separating = np.isin(np.arange(len(p_change)), paths.terms[paths.separating])
    in_time = np.select([~paths.varying, p_change < 0.05], ["fixed", "changes"], "").tolist()
    warnings = remarks_on(paths.estimated, separating)
    return [warning or word for warning, word in zip(warnings, in_time, strict=True)]


def _note(model: "DynamicModel", paths: Paths, ratio: str, ends: Ints) -> str:
    early, late = (f"{paths.edges[t]:g} to {paths.edges[t + 1]:g}" for t in ends)
    parts = [
        f"{ratio} is overall: the effect if it were constant. A p_change below 0.05 says it is not."
        if _can_afford_tests(paths)
        else f"{ratio} is overall: the effect if it were constant. p_change would be slow for a "
        "model this large; call test_constant_effects().",
        f"early is the ratio at times {early}, and late at {late}: when about {_EARLY:.0%} and "
        f"{_LATE:.0%} of the events have happened.",
    ]
    if paths.overall_coef is None:
        parts.append(
            "The overall ratios are approximate, as in any model saved by an earlier release, and "
            "most so for effects that change."
        )
    elif model._surprise is not None:
        parts.append(
            "The overall ratios are approximate after an update, and most so for a skewed column "
            "whose effect changes. For exact ones, fit all rows with bins=model.bins_."
        )
    return "\n".join(fill(part, _WIDTH) for part in parts)


def _path_columns(model: "DynamicModel", paths: Paths) -> dict[str, Floats]:
    """Return each term's first, last and average coefficient, and the size of one step."""
    to_user, widths = paths.coordinates.to_user, paths.walk.widths
    coef = np.c_[model.intercept_, model.coef_]
    se = np.c_[model.intercept_se_, model.coef_se_]
    shares = widths / widths.sum()
    step = np.zeros(len(to_user))
    step[paths.varying] = standard_deviations(model.Q_) * np.sqrt(widths.mean())
    cov_of_mean = np.mean(
        [_error_of_sum(paths, each, shares) for each in paths.posteriors()], axis=0
    )
    return {
        "first": coef[0],
        "first_se": se[0],
        "last": coef[-1],
        "last_se": se[-1],
        "mean": shares @ coef,
        "mean_se": standard_deviations(to_user @ cov_of_mean @ to_user.T),
        "step_sd": step,
    }


def _error_of_sum(paths: Paths, posterior: Posterior, weights: Floats) -> Floats:
    """Return the expected squared error of a weighted sum of the bins' coefficients."""
    p, m = paths.walk.n_coef, paths.walk.n_varying
    pick, offset = np.eye(p, paths.walk.n_states), weights @ (posterior.mean - paths.mean)[1:, :p]
    effect, cov = np.zeros_like(pick), np.outer(offset, offset)
    for t in reversed(range(len(weights))):
        effect = effect + weights[t] * pick
        cov += effect[:, :m] @ posterior.noise[t] @ effect[:, :m].T
        effect = effect @ posterior.gains[t]
    if (sandwich := paths.sandwich) is not None:
        cov += sandwich.added(np.tensordot(weights, sandwich.response(posterior)[1:, :p], 1))
    return cov + effect @ posterior.cov[0] @ effect.T


def _constancy_tests(paths: Paths) -> Floats:
    """Return the varying terms' statistics, and their p-values."""
    walk, evidence, tests = paths.walk, paths.evidence, []
    jumps = paths.jumps  # they are changes all the same
    for j in range(walk.n_varying):
        point = evidence.point + np.outer(jumps * (paths.terms[j] == 0), paths.terms == 0)
        own = evidence._replace(point=point)
        tests.append(constancy_test(own, walk, paths.parameters, j, paths.sandwich))
    return np.reshape(tests, (-1, 2)).T


def constancy_table(model: "DynamicModel", paths: Paths) -> Summary:
    """Return the test of a constant effect for each varying term."""
    names = ["intercept", *model.term_names_]
    terms = paths.terms[: paths.walk.n_varying]
    statistic, p_value = _constancy_tests(paths)
    return Summary(
        title="Score tests of a constant effect" + ", robust" * (paths.robust is not None),
        index=[names[term] for term in terms],
        columns={"statistic": statistic, "p_value": p_value},
        note="The statistic has a mean of 1 for a constant effect.",
    )
