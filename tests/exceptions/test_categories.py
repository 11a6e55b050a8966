"""Each warning has a class that a user can filter."""

import ast
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from sklearn import exceptions as theirs
from support import load

import dynhaz
from dynhaz import CoxPoisson, HazardGAM, exceptions
from dynhaz.model_selection import compare
from dynhaz.support.warning import suppress_warnings

X, Y = load("veteran")
GRADED = X.assign(grade=np.where(X.age > 60, "a", "b"))
CASES = [
    ("DataWarning", lambda: CoxPoisson().fit(X.assign(one=1), Y)),
    ("ConvergenceWarning", lambda: CoxPoisson(max_iter=1).fit(X, Y)),
    ("ExtrapolationWarning", lambda: CoxPoisson().fit(X, Y).predict_survival_function(X, [1e4])),
    ("ExtrapolationWarning", lambda: HazardGAM().fit(GRADED, Y).predict(X.assign(grade="c"))),
    ("InferenceWarning", lambda: CoxPoisson(robust="grade").fit(GRADED, Y)),
    ("FitFailedWarning", lambda: compare({0: CoxPoisson(), 1: CoxPoisson("?")}, X, Y, cv=2)),
]


@pytest.mark.parametrize(("name", "call"), CASES, ids=[name for name, _ in CASES])
def test_a_filter_silences_its_own_kind_only(name, call):
    kind = getattr(exceptions, name)
    others = [getattr(exceptions, each) for each, _ in CASES if each != name]
    with pytest.warns(kind) as caught, suppress_warnings(*others):
        call()
    assert isinstance(caught[0].message, exceptions.DynhazWarning)
    assert isinstance(caught[0].message, UserWarning)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kind)
        call()  # any other warning is an error here


@pytest.mark.parametrize("name", ["ConvergenceWarning", "FitFailedWarning"])
def test_filters_on_scikit_learns_classes_still_apply(name):
    assert issubclass(getattr(exceptions, name), getattr(theirs, name))


def test_every_warning_in_the_source_names_a_kind():
    kinds = []
    for path in Path(dynhaz.__file__).parent.rglob("*.py"):
        assert not re.search("from sklearn.exceptions import .*Warning", path.read_text()), path
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "warn":
                kinds.append(getattr(exceptions, ast.unparse(node.args[1])))
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "warnings.warn":
                assert path.name == "warning.py", path
    assert len(kinds) > 80
    assert exceptions.DynhazWarning not in kinds
