"""Arguments of estimators and their parts: range checks, and scikit-learn's protocol."""

import inspect
import math
import numbers
from collections.abc import Collection
from typing import Any, Self

import numpy as np

from dynhaz.support.arrays import Floats

Seed = int | np.random.Generator | np.random.RandomState | None


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return the generator that a ``random_state`` argument stands for."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    return np.random.default_rng(random_state)


def check_number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    whole: bool = False,
    strict: bool = False,
) -> None:
    """Refuse an argument that is not a finite number in a range; ``strict`` excludes its ends."""
    kind = numbers.Integral if whole else numbers.Real
    number: Any = value
    if (
        isinstance(value, kind)
        and not isinstance(value, bool)
        and math.isfinite(number)
        and (low < number < high if strict else low <= number <= high)
    ):
        return
    limits = [f"{'above' if strict else 'at least'} {low:g}"] if low > -math.inf else []
    limits += [f"{'below' if strict else 'at most'} {high:g}"] if high < math.inf else []
    wanted = ", ".join([f"a {'whole ' if whole else ''}number", *limits])
    raise ValueError(f"`{name}` must be {wanted}, but is {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[Any], *kinds: type) -> None:
    """Refuse an argument that is neither one of ``choices`` nor an instance of ``kinds``."""
    simple = isinstance(value, str | numbers.Integral | np.bool_ | None)
    if isinstance(value, kinds) or (simple and value in choices):
        return
    wanted = [*map(repr, choices), *(f"an instance of {kind.__name__}" for kind in kinds)]
    raise ValueError(f"`{name}` must be one of {', '.join(wanted)}, but is {value!r}.")


def as_finite(value: Any, name: str) -> Floats:
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` must hold finite numbers, but is {value!r}.")
    return array


def as_covariance(value: Any, sizes: list[int], name: str, meaning: str) -> Floats:
    """Return a covariance matrix from a scalar, a diagonal or a matrix."""
    given = as_finite(value, name)
    matrix = (
        np.diag(np.full(sizes[0], given) if given.ndim == 0 else given) if given.ndim < 2 else given
    )
    if matrix.shape not in [(size, size) for size in sizes]:
        raise ValueError(
            f"`{name}` must be a scalar, or a diagonal or matrix of size "
            f"{' or '.join(map(str, sizes))} ({meaning}), but has shape {given.shape}."
        )
    scale = np.sqrt(np.abs(np.diagonal(matrix)))
    scale[scale == 0] = 1.0
    scaled = matrix / np.outer(scale, scale)
    if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled).min(initial=0) < -1e-8:
        raise ValueError(f"`{name}` must be symmetric, with no negative variance in any direction.")
    return matrix


class Configurable:
    """A part of an estimator whose constructor's arguments can be cloned and searched."""

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        arguments = list(inspect.signature(cls.__init__).parameters.values())[1:]
        return {
            argument.name: argument.default
            for argument in arguments
            if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        }

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments."""
        if unknown := sorted(params.keys() - self._defaults().keys()):
            raise ValueError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}. "
                f"It has {list(self._defaults())}."
            )
        vars(self).update(params)
        return self

    def _check_params(self) -> None:
        """Refuse arguments that are out of range. Called when a fit starts."""

    def __repr__(self) -> str:
        defaults = self._defaults()
        changed = [
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value) != repr(defaults[name])
        ]
        return f"{type(self).__name__}({', '.join(changed)})"


def check_interval(level: float, n_draws: int) -> None:
    """Check the arguments of an interval that comes from draws."""
    check_number("level", level, 0, 1, strict=True)
    check_number("n_draws", n_draws, 2, whole=True)
