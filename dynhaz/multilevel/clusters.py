"""From the arguments ``levels``, ``slopes`` and ``n_nodes`` to the engine, and back to effects."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dynhaz.exceptions import DataWarning
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import Labels, factorize_keys, lookup_keys
from dynhaz.inputs.terms import find_terms
from dynhaz.inputs.validation import feature_names
from dynhaz.multilevel.effect_jacobians import chain_drifts
from dynhaz.multilevel.engine import Engine, unpack_roots
from dynhaz.multilevel.hierarchy import Tree, chains
from dynhaz.multilevel.outcomes import Outcomes
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import check_number
from dynhaz.support.warning import warn

if TYPE_CHECKING:
    from dynhaz.multilevel.model import MultilevelModel

_MAX_CELLS = 3 * 10**8
_MAX_PARAMETERS, _MAX_BYTES = 5000, 8 * 2**30
_MOST_AUTO_NODES = 250
_MOST_IN_A_DIMENSION = 200
_MOST_REFINED_NODES = 2000
_MOST_REFINED_CELLS = 2 * 10**7


def check_parameter_count(count: int) -> None:
    if count > _MAX_PARAMETERS:
        raise ValueError(
            f"This model has {count:,} parameters, whose information would need "
            f"{64 * count**2 / 2**30:.3g} GiB, and the limit is {_MAX_PARAMETERS:,}. Use fewer "
            "columns, interactions or slopes. A column with many labels belongs in `levels`."
        )


def _check_size(tree: Tree, n_fixed: int) -> None:
    """Refuse effects whose products, or whose derivatives in the parameters, would not fit."""
    count, chain = n_fixed + sum(d * (d + 1) // 2 for d in tree.dims), np.cumsum(tree.dims)
    check_parameter_count(count)
    clusters = [len(parents) for parents in tree.parents[:-1]]
    size = 8.0 * count * (clusters @ chain) + 24.0 * len(tree.parents[-1]) * chain[-1] ** 2
    if size > _MAX_BYTES:
        raise ValueError(
            f"{sum(clusters):,} clusters, with {chain[-1]:,} random effect(s) for each row and "
            f"{count:,} parameters, would need {size / 2**30:.3g} GiB, and the limit is "
            f"{_MAX_BYTES // 2**30}. Use fewer columns or `slopes`, and check that no level is an "
            "identifier of rows."
        )


def check_levels_differ(tree: Tree, names: list[str], *, adds_subjects: bool) -> None:
    """Two levels with the same clusters have one variance between them."""
    for depth in range(1, len(names)):
        if (count := len(tree.parents[depth])) > len(tree.parents[depth - 1]):
            continue
        if adds_subjects and depth == len(names) - 1:
            raise ValueError(
                f"Each of the {count:,} clusters of {names[depth - 1]!r} is one subject, so its "
                "variance is the extra-Poisson one. Leave out that level, or `extra_poisson`."
            )
        warn(
            f"Each of the {count:,} clusters of {names[depth - 1]!r} holds one of "
            f"{names[depth]!r}, so the data tell only the sum of their variances. List `levels` "
            "outermost first, or leave one out.",
            DataWarning,
        )


def covariate_positions(
    model: "MultilevelModel", wanted: Any, covariates: list[str], argument: str
) -> Ints:
    """Return where the terms that an argument names stand among the covariates."""
    return np.unique(np.array(find_terms(model, covariates, wanted, argument), dtype=np.intp))


def slopes_by_level(
    model: "MultilevelModel", levels: list[str], covariates: list[str]
) -> list[Ints]:
    """Return, for each level, the covariates whose coefficients vary there."""
    slopes, all_names = model.slopes, feature_names(model)
    if slopes is not None and not levels:
        raise ValueError("`slopes` needs `levels`, the clusters between which they vary.")
    wanted = dict.fromkeys(levels, slopes)
    if isinstance(slopes, Mapping):
        wanted = dict.fromkeys(levels)
        for key, columns in slopes.items():
            name = all_names[find_column(key, all_names, "slopes")]
            wanted[levels[find_column(name, levels, "slopes")]] = columns
    return [
        covariate_positions(model, columns, covariates, "slopes") for columns in wanted.values()
    ]


def effect_design(scaled: Floats, slopes: Ints) -> Floats:
    return np.column_stack([np.ones(len(scaled)), scaled[:, slopes]])


def build_engine(
    outcomes: Outcomes,
    scaled: Floats,
    labels: list[Labels],
    slopes: list[Ints],
    n_nodes: Any,
    n_events: float,
    sampling_weight: Floats | None,
) -> tuple[Engine, list[list[Labels]]]:
    """Return the engine, and each level's clusters as paths of labels.

    ``sampling_weight`` holds, for each row of X, the weight of its outermost cluster.
    """
    rows, own = np.unique(outcomes.rows, return_inverse=True)
    paths: list[list[Labels]] = []
    parents, code = [], np.zeros(len(rows), dtype=np.intp)
    for column in labels:
        code, (parent, label) = factorize_keys([code, column[rows]], len(rows))
        paths.append([*(path[parent] for path in (paths[-1] if paths else [])), label])
        parents.append(parent)
    tree = Tree.of([1 + len(columns) for columns in slopes], [*parents, code[own]])
    _check_size(tree, len(outcomes.start()))
    counts = choose_nodes(n_nodes, tree, n_events)
    cells = len(own) * math.prod(k**d for k, d in zip(counts, tree.dims, strict=True))
    if cells > _MAX_CELLS:
        raise ValueError(
            f"{counts} nodes for {len(own):,} observations would need "
            f"{24 * cells / 2**30:.3g} GiB, "
            f"and the limit is {24 * _MAX_CELLS / 2**30:.2g}. Lower `n_nodes`; 1 is "
            "Laplace's method."
        )
    designs, cluster_weight = [effect_design(scaled[outcomes.rows], s) for s in slopes], None
    if sampling_weight is not None:
        first = np.unique(tree.outermost(-1), return_index=True)[1]
        cluster_weight = sampling_weight[outcomes.rows[first]]
    return Engine(outcomes, tree, designs, counts, cluster_weight), paths


def choose_nodes(n_nodes: Any, tree: Tree, n_events: float) -> list[int]:
    """Return the nodes for each dimension of each level. Clusters with few events need more."""
    if isinstance(n_nodes, str) and n_nodes == "auto":
        is_small = [n_events / len(parents) < 30 for parents in tree.parents[:-1]]
        for inner, outer in ((15, 0), (9, 5), (7, 3), (5, 3), (3, 3)):
            counts = [outer if small else 3 for small in is_small[:-1]] + [
                inner if is_small[-1] else min(inner, 5)
            ]
            total = math.prod(k**d for k, d in zip(counts, tree.dims, strict=True))
            if (outer or sum(tree.dims) == 1) and total <= min(
                _MOST_AUTO_NODES, _MAX_CELLS / len(tree.parents[-1])
            ):
                return counts
        return [1] * len(tree.dims)
    counts = [n_nodes] * len(tree.dims) if np.ndim(n_nodes) == 0 else list(n_nodes)
    for count in counts:
        check_number("n_nodes", count, 1, _MOST_IN_A_DIMENSION, whole=True)
    if len(counts) != len(tree.dims) or min(counts) == 1 < max(counts):
        raise ValueError("`n_nodes` must be 'auto', a count, or a count above 1 for each level.")
    return [int(count) for count in counts]


def finer_nodes(counts: list[int], tree: Tree) -> list[int] | None:
    """Return the next rule to try, if one is affordable. Inner clusters are the least normal."""
    *outer, inner = counts
    if inner in (1, _MOST_IN_A_DIMENSION):
        return None
    most = min(_MOST_REFINED_NODES, _MOST_REFINED_CELLS / len(tree.parents[-1]))
    doubled = min(2 * inner + 1, _MOST_IN_A_DIMENSION)
    for finer in ([*(k + 2 for k in outer), doubled], [*outer, doubled]):
        if math.prod(k**d for k, d in zip(finer, tree.dims, strict=True)) <= most:
            return finer
    return None


def effect_tables(
    engine: Engine, parameters: Floats, paths: list[list[Labels]]
) -> list[dict[str, Any]]:
    """Return, for each level, its clusters' chains of standard effects.

    Their ``mean`` and ``cov`` are given the parameters, and ``drift`` is from `chain_drifts`.
    """
    mode, tree = engine.mode(parameters), engine.tree
    means, factors = chains(tree, mode.effects), mode.gaussian.chain_roots()
    roots = unpack_roots(parameters[engine.n_fixed :], tree.dims)
    return [
        {"paths": path, "mean": mean, "cov": f @ f.swapaxes(1, 2), "root": root, "drift": drift}
        for path, mean, f, root, drift in zip(
            paths, means, factors, roots, chain_drifts(engine, parameters, mode), strict=False
        )
    ]


def without_clusters(table: dict[str, Any]) -> dict[str, Any]:
    """Return one of `effect_tables` in which no cluster is known."""
    emptied = {name: table[name][:0].copy() for name in ("mean", "cov", "drift")}
    return table | emptied | {"paths": [path[:0].copy() for path in table["paths"]]}


def look_up(
    tables: list[dict[str, Any]], slopes: list[Ints], scaled: Floats, labels: list[Labels]
) -> Floats:
    """Return each row's known random effect, its standard error, and the rest's spread.

    Then come how many of its levels are known, and its cluster at the last of those.
    """
    mean, error, spread, n_known, cluster = np.zeros((5, len(scaled)))
    chain = np.empty((len(scaled), 0))
    for depth, (table, columns) in enumerate(zip(tables, slopes, strict=True)):
        loadings = effect_design(scaled, columns) @ table["root"]
        chain, found = (
            np.hstack([chain, loadings]),
            lookup_keys(table["paths"], labels[: depth + 1], len(scaled)),
        )
        known = found >= 0
        mean[known] = np.einsum("ni,ni->n", chain[known], table["mean"][found[known]])
        error[known] = np.einsum(
            "ni,nij,nj->n", chain[known], table["cov"][found[known]], chain[known]
        )
        spread += ~known * (loadings**2).sum(axis=1)
        n_known[known], cluster[known] = depth + 1, found[known]
    return np.column_stack(
        [mean, np.sqrt(np.maximum(error, 0.0)), np.sqrt(spread), n_known, cluster]
    )


def row_drifts(
    tables: list[dict[str, Any]],
    slopes: list[Ints],
    scaled: Floats,
    places: Floats,
    n_parameters: int,
) -> Floats:
    """Return the derivatives of each row's known effect and of its spread, side by side.

    ``places`` are the last two columns of `look_up`.
    """
    n_known, cluster = places.astype(np.intp).T
    effect, spread = np.zeros((2, len(scaled), n_parameters))
    chain, variance, by_root = np.empty((len(scaled), 0)), np.zeros(len(scaled)), []
    for depth, (table, columns) in enumerate(zip(tables, slopes, strict=True)):
        if table["drift"] is None:  # models saved before format 4
            break
        design, rows = effect_design(scaled, columns), n_known == depth + 1
        chain = np.hstack([chain, design])
        effect[rows] = np.einsum("ni,nij->nj", chain[rows], table["drift"][cluster[rows]])
        unknown = (n_known <= depth)[:, None] * (design @ table["root"])
        variance += (unknown**2).sum(axis=1)
        i, j = np.tril_indices(design.shape[1])
        by_root.extend((design[:, i] * unknown[:, j]).T)
    if by_root:
        spread[:, -len(by_root) :] = (by_root / np.sqrt(np.where(variance, variance, 1.0))).T
    return np.hstack([effect, spread])
