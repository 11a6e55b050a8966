"""What was released stays: every public name, method, argument and fitted attribute."""

import json
from itertools import takewhile
from pathlib import Path

import joblib
import pytest
from saved.write import fitted_models
from support import DATA
from surface import surface

# Defaults that gave wrong results. docs/upgrading.md says how to get the earlier ones.
CORRECTED_DEFAULTS = {"dynhaz.FrailtyCox": ("method='blup'", "method='auto'")}


def breaks(released, now):
    """Yield what a program written against a release would trip over."""
    for path, old in released.items():
        if (new := now.get(path)) is None:
            yield f"{path} is gone"
            continue
        positional = list(takewhile(lambda word: word[0] != "*", old))
        kept = [is_same(a, b) for a, b in zip(positional, new, strict=False)]
        if len(kept) < len(positional) or not all(kept):
            yield f"{path} has moved or changed an argument"
        elif any(word != "*" and not any(is_same(word, each) for each in new) for word in old):
            yield f"{path} has lost or changed an argument"
        elif any(word not in old and "=" not in word and word[0] != "*" for word in new):
            yield f"{path} needs a new argument"


def is_same(old, new):
    return new == old or ("=" not in old and new.startswith(f"{old}="))


@pytest.mark.parametrize("path", sorted(DATA.glob("surface_*.json")), ids=lambda path: path.stem)
def test_the_released_surface_is_still_there(path):
    released = json.loads(path.read_text())
    for name, (old, new) in CORRECTED_DEFAULTS.items():
        released[name] = [new if word == old else word for word in released[name]]
    assert len(released) > 300
    assert list(breaks(released, surface())) == []


@pytest.mark.parametrize(
    ("now", "is_kept"),
    [
        ("a b=1 * c=2", True),
        ("a=0 b=1 d=3 * e=4 c=2", True),
        ("a b=1 c=2", True),
        ("a d=3 b=1 * c=2", False),
        ("a * b=1 c=2", False),
        ("a b=5 * c=2", False),
        ("a b=1", False),
        ("a b=1 * c=2 d", False),
    ],
)
def test_the_check_tells_a_break_from_an_addition(now, is_kept):
    released = {"f": ["a", "b=1", "*", "c=2"]}
    assert (not list(breaks(released, {"f": now.split()}))) == is_kept
    assert list(breaks(released, {})) == ["f is gone"]


@pytest.mark.xdist_group("competing")
def test_a_fit_has_the_attributes_of_a_saved_one():
    for name, model, _ in fitted_models():
        for path in (Path(__file__).parent / "saved").glob(f"format_*/{name}.joblib"):
            # Either way round: nothing released is lost, and an older model lacks nothing.
            assert vars(joblib.load(path)).keys() == vars(model).keys(), path
