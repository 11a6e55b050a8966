"""Results of the clustered competing-risks model, in the user's units."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dynhaz.base.inference import (
    coefficient_columns,
    describe_rule,
    explain,
    joint_tests,
    opening_facts,
    reference_facts,
    remarks_on,
)
from dynhaz.competing.fitting import ClusteredFit
from dynhaz.competing.likelihood import IncidenceParameters
from dynhaz.competing.members import Members
from dynhaz.exceptions import InferenceWarning
from dynhaz.inputs.terms import term_groups
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.summary import Summary
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn

if TYPE_CHECKING:
    from dynhaz.competing.clustered import ClusteredCompetingRisks

# In the root of the covariance, a larger standard error or a smaller pivot means trouble.
_LARGEST_ERROR, _SMALLEST_PIVOT = 3.0, 0.01
_PARTS = ("risk", "timing")


def _results(x: Floats, fields: dict[str, Any], n_columns: int) -> dict[str, Floats]:
    parameters = IncidenceParameters.unpack(x, fields["mask"])
    results: dict[str, Floats] = {}
    for name, working in {"risk": parameters.risk, "timing": parameters.timing}.items():
        coef = np.zeros((len(working), n_columns))
        coef[:, fields["usable"]] = per_unit = working[:, 1:] / fields["scale"]
        results |= {
            f"{name}_intercept": working[:, 0] - per_unit @ fields["center"],
            f"{name}_coef": coef,
        }
    covariance = parameters.root @ parameters.root.T
    deviation = np.maximum(standard_deviations(covariance), 1e-100)
    correlation = np.where(
        np.eye(len(covariance)), 1.0, covariance / np.outer(deviation, deviation)
    )
    return results | {
        "time_slope": parameters.slope.copy(),
        "covariance": covariance,
        "correlation": correlation,
    }


def fitted_attributes(fit: ClusteredFit, fields: dict[str, Any], n_columns: int) -> dict[str, Any]:
    """Return the results, and their standard errors by the delta method."""
    steps = 1e-6 * np.eye(len(fit.x))
    above, below = (
        [_results(fit.x + sign * step, fields, n_columns) for step in steps] for sign in (1, -1)
    )
    attributes: dict[str, Any] = {
        "log_likelihood_": fit.log_likelihood,
        "n_iter_": fit.n_iter,
        "converged_": fit.converged,
    }
    for name, value in _results(fit.x, fields, n_columns).items():
        slopes = (
            np.array(
                [(up[name] - down[name]).ravel() for up, down in zip(above, below, strict=True)]
            )
            / 2e-6
        )
        variance = np.maximum((fit.cov @ slopes * slopes).sum(axis=0), 0.0)
        attributes |= {f"{name}_": value, f"{name}_se_": np.sqrt(variance).reshape(value.shape)}
    return attributes


def warn_if_not_identified(fit: ClusteredFit, mask: Bools, members: Members) -> None:
    """Warn if the data say little about the latent covariance, or put it on its boundary."""
    if not mask.any():
        return
    weights = np.add.reduceat(members.weight, members.begins[:-1])
    if np.diff(members.begins).max() < 2 and weights.max() <= 1:
        cause = "every cluster has a single member"
    elif standard_deviations(fit.cov)[-mask.sum() :].max() > _LARGEST_ERROR:
        cause = "the likelihood is nearly flat in it"
    elif np.abs(IncidenceParameters.unpack(fit.x, mask).root.diagonal()).min() < _SMALLEST_PIVOT:
        cause = "its estimate is singular, with a variance of 0 or perfectly related effects"
    else:
        return
    warn(
        f"The covariance of the latent effects is not identified: {cause}. Do not rely on its "
        "standard errors, or choose a simpler `covariance`.",
        InferenceWarning,
    )


def coef_places(fields: dict[str, Any], n_columns: int) -> Ints:
    """Return each coefficient's place among the packed parameters, or -1 if it was set aside.

    The shape is (2, n_causes, n_columns), for risk and then timing.
    """
    packed = IncidenceParameters.unpack(
        np.arange(len(fields["x"]), dtype=np.float64), fields["mask"]
    )
    places = np.full((2, len(packed.slope), n_columns), -1, dtype=np.intp)
    places[..., fields["usable"]] = packed.risk[:, 1:], packed.timing[:, 1:]
    return places


def summarize(model: "ClusteredCompetingRisks") -> Summary:
    """Return one row for each parameter."""
    fields, causes = model._fields, model.causes_.tolist()
    mask, places = fields["mask"], coef_places(fields, len(model.coef_names_))
    labels: list[str] = []
    rows: list[tuple[float, float, int | None]] = []

    def add(label: str, name: str, index: Any, place: int | None = None) -> None:
        labels.append(label)
        rows.append(
            (getattr(model, f"{name}_")[index], getattr(model, f"{name}_se_")[index], place)
        )

    for k, cause in enumerate(causes):
        for part, own in zip(_PARTS, places[:, k], strict=True):
            add(f"{part} {cause}: intercept", f"{part}_intercept", k)
            for j, name in enumerate(model.coef_names_):
                add(f"{part} {cause}: {name}", f"{part}_coef", (k, j), own[j])
        add(f"timing {cause}: time slope", "time_slope", k)
    effects = [f"{part} {cause}" for part in _PARTS for cause in causes]
    for i in np.flatnonzero(mask.diagonal()):
        add(f"var({effects[i]})", "covariance", (i, i))
    for i, j in np.argwhere(np.tril(mask, -1)):
        add(f"corr({effects[j]}, {effects[i]})", "correlation", (i, j))
    estimate, se, place = np.array(rows, dtype=np.float64).T
    estimated, is_tested = place != -1, place >= 0
    remarks = remarks_on(estimated, np.isin(place, np.flatnonzero(fields["ridge"])))
    # Zero is of no interest for an intercept or a time slope, and is a variance's boundary.
    tests = coefficient_columns(estimate, se, "ratio")
    return Summary(
        title="ClusteredCompetingRisks",
        index=labels,
        columns={
            "estimate": np.where(estimated, estimate, np.nan),
            "se": np.where(estimated, se, np.nan),
            **{name: np.where(is_tested, tests[name], np.nan) for name in ("z", "p_value")},
        },
        facts=_facts(model, places),
        note="\n".join(
            [
                "risk: log odds of the cause against no event by the horizon, within a cluster.",
                "timing: a positive coefficient means later events.",
                *explain(remarks),
            ]
        ),
        remarks=remarks,
    )


def _facts(model: "ClusteredCompetingRisks", places: Ints) -> dict[str, Any]:
    fields, facts = model._fields, opening_facts(model)
    if fields["n_clusters"]:
        facts["clusters"] = fields["n_clusters"]
    facts |= {
        "horizon": model.horizon_,
        "log-likelihood": model.log_likelihood_,
        "integration": describe_rule(model.n_nodes_) if fields["mask"].any() else "none",
    }
    if fields["cov"] is not None and (places >= 0).any():
        facts["Wald test"] = model.wald_test().describe()
        groups = {
            f"{term} in {part} {cause}": [place for place in own[index] if place >= 0]
            for term, index in term_groups(model, model.coef_names_).items()
            for k, cause in enumerate(model.causes_.tolist())
            for part, own in zip(_PARTS, places[:, k], strict=True)
        }
        facts |= joint_tests(fields["x"], fields["cov"], groups)
    return facts | reference_facts(model)
