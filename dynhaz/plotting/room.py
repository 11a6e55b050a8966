"""How a panel's room is shared between its axes and the text around them. Sizes are in points."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

# What the numbers and a one-line label on each axis take.
MARGINS = 52.0, 42.0
# Text gets smaller only where wrapping would leave the axes less than this share of each side.
_LEAST_SHARE = 0.36
_SCALES = 1.0, 0.9, 0.8, 0.7, 0.6, 0.5


class Form(NamedTuple):
    """One way to set out some text: the room that it takes, and the axes that it needs."""

    setting: Any
    width: float = 0.0
    height: float = 0.0
    least_width: float = 0.0
    least_height: float = 0.0
    appeal: float = 1.0


class Trim:
    """Text around a pair of axes, which can take several forms."""

    # Those with a higher rank get their room later.
    rank = 0

    def forms(self, width: float, height: float, scale: float) -> list[Form]:
        """Return the forms on offer, for axes of about this size and fonts scaled so."""
        return [Form(None)]

    def take(self, setting: Any, scale: float) -> bool:
        """Take a form, and say if the layout must be done again."""
        return False

    def settle(self, renderer: Any, is_first: bool) -> bool:
        """Follow the limits and true size of the axes, and say if the layout must be done again."""
        return False


class Arrangement(NamedTuple):
    """A form for each trim, the room that they take in all, and the axes that they need."""

    forms: tuple[Form, ...] = ()
    scale: float = 1.0
    width: float = 0.0
    height: float = 0.0
    least_width: float = 1.0
    least_height: float = 1.0
    appeal: float = 1.0

    @property
    def size(self) -> tuple[float, float]:
        return self.least_width + self.width, self.least_height + self.height

    def plus(self, form: Form) -> "Arrangement":
        return Arrangement(
            (*self.forms, form),
            self.scale,
            self.width + form.width,
            self.height + form.height,
            max(self.least_width, form.least_width),
            max(self.least_height, form.least_height),
            self.appeal * form.appeal,
        )


def with_more_room(
    trims: Sequence[Trim], width: float, height: float, is_square: bool
) -> Arrangement:
    """Return the arrangement that adds least to a figure whose axes keep at least this size."""
    found = [Arrangement(least_width=width, least_height=height)]
    for trim in trims:
        found = [
            each.plus(form)
            for each in found
            for form in trim.forms(each.least_width, each.least_height, 1.0)
        ]
    if is_square:
        sides = (max(each.least_width, each.least_height) for each in found)
        found = [
            each._replace(least_width=side, least_height=side)
            for each, side in zip(found, sides, strict=True)
        ]

    return min(found, key=lambda each: math.prod(each.size) / each.appeal)


def within_room(trims: Sequence[Trim], width: float, height: float, is_square: bool) -> Arrangement:
    """Return the arrangement that leaves most of this room to the axes."""

    def axes_size(each: Arrangement) -> tuple[float, float]:
        sides = width - each.width, height - each.height
        return (min(sides), min(sides)) if is_square else sides

    def slack(each: Arrangement) -> float:
        across, up = axes_size(each)
        return min(across / each.least_width, up / each.least_height)

    def worth(each: Arrangement) -> float:
        across, up = axes_size(each)
        return across * up * each.appeal

    def extend(start: Arrangement, rest: Sequence[Trim]) -> Iterator[Arrangement]:
        if not rest:
            yield start
            return
        left = max(width - start.width, start.least_width), max(height - start.height, 1.0)
        for form in rest[0].forms(*left, start.scale):
            yield from extend(start.plus(form), rest[1:])

    across, up = (_LEAST_SHARE * side for side in axes_size(Arrangement()))
    tried = []
    for scale in _SCALES:
        found = list(extend(Arrangement(scale=scale, least_width=across, least_height=up), trims))
        if fitting := [each for each in found if slack(each) >= 1]:
            return max(fitting, key=worth)
        tried += found
    return max(tried, key=slack)


def axes_points(ax: Any) -> tuple[float, float]:
    """Return the width and height of the axes as they now stand."""
    width, height = ax.bbox.size * 72 / ax.figure.dpi
    return float(width), float(height)
