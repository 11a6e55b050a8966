"""The order in which a reader expects a factor's levels: no before yes, and low before high."""

import re

import numpy as np

from dynhaz.inputs.labels import Labels
from dynhaz.support.arrays import Ints

_SCALES = (
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("off", "on"),
    ("absent", "present"),
    ("negative", "positive"),
    ("never", "former", "current"),
    ("none", "mild", "moderate", "severe"),
    ("small", "medium", "large"),
    ("none", "very low", "low", "mid", "medium", "moderate", "normal", "high", "very high"),
)
_NUMBER = re.compile(r"(?:(?<![\w.])-)?\d[\d,]*(?:\.\d+)?")


def _words(levels: Labels) -> list[str]:
    return [re.sub(r"[\s_]+", " ", str(level).strip().casefold()) for level in levels.tolist()]


def _on_scale(text: str, scale: tuple[str, ...]) -> int:
    """Return the place of a label's first words, as of "no internet", or else one past the end."""
    return next(
        (k for k, word in enumerate(scale) if f"{text} ".startswith(f"{word} ")), len(scale)
    )


def order_of_words(levels: Labels, *, whole: bool = False) -> Ints | None:
    """Return the order of labels of which two or more are on a usual scale. Others come last.

    With ``whole``, every label must be just a word of the scale.
    """
    texts = _words(levels)
    scales = [scale for scale in _SCALES if not whole or set(texts) <= set(scale)]
    places = [[_on_scale(text, scale) for text in texts] for scale in scales]
    counts = [len(set(own) - {len(scale)}) for own, scale in zip(places, scales, strict=True)]
    if max(counts, default=0) < 2:
        return None
    return np.lexsort((texts, places[int(np.argmax(counts))]))


def _order_of_ranges(levels: Labels) -> Ints | None:
    """Return the order of labels such as "<5", "5-9" and "10+", which the alphabet would mix."""
    keys = []
    for text in _words(levels):
        if not (found := _NUMBER.search(text)):
            return None
        before = text[: found.start()]
        is_below = bool(re.search(r"<|≤|under|below|less", before))
        keys.append((float(found[0].replace(",", "")), not is_below, ">" in before, text))
    return np.array(sorted(range(len(keys)), key=keys.__getitem__))


def natural_orders(factors: dict[int, Labels], ordered: list[int]) -> dict[int, Ints]:
    """Return the positions of each factor's levels, from the reference up.

    The ``ordered`` factors keep their own order. Numbers and usual words have theirs. Of the rest,
    those with the same labels all go the way of the first, or of one that is ordered.
    """
    known: dict[frozenset[str], list[str]] = {}
    found = {}
    for j in sorted(factors, key=lambda j: j not in ordered):
        levels = factors[j]
        texts, order = list(map(str, levels.tolist())), None
        if j not in ordered:
            order = np.argsort(levels) if levels.dtype.kind in "biuf" else order_of_words(levels)
            if order is None and (like := known.get(frozenset(texts))):
                order = np.array([texts.index(text) for text in like])
            elif order is None and texts == sorted(texts):
                order = _order_of_ranges(levels)
        found[j] = np.arange(len(levels)) if order is None else order
        known.setdefault(frozenset(texts), [texts[k] for k in found[j]])
    return found
