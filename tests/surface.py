"""Describe the public surface: python tests/surface.py > tests/data/surface_<version>.json.

Run it once for each release. The files of earlier releases never change.
"""

import importlib
import inspect
import json
import re
import sys
from pathlib import Path
from types import UnionType
from typing import get_args

import dynhaz

API = Path(dynhaz.__file__).parents[1] / "docs" / "api.md"


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("dynhaz")


def arguments(function):
    """Return the signature as words; `*` parts those that may be given by position."""
    signature = inspect.signature(function)
    words = []
    for each in signature.parameters.values():
        if each.kind == each.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        words.append(str(each.replace(annotation=each.empty)))
    return words


def describe(path, thing, found):
    found[path] = (
        arguments(thing)
        if is_ours(getattr(thing, "__init__", None))
        or (inspect.isfunction(thing) or hasattr(thing, "_fields"))
        else []
    )
    if inspect.isfunction(thing):
        # What a public function returns is public too.
        result = inspect.signature(thing).return_annotation
        result = (
            inspect.unwrap(thing).__globals__.get(result) if isinstance(result, str) else result
        )
        for each in get_args(result) if isinstance(result, UnionType) else [result]:
            is_new = inspect.isclass(each) and is_ours(each) and each.__name__ not in path
            if is_new and not hasattr(each, "fit"):
                describe(f"<{each.__name__}>", each, found)
        return
    names = {name for kind in thing.__mro__ if is_ours(kind) for name in vars(kind)}
    names |= set(getattr(thing, "__dataclass_fields__", ()))
    for name in sorted(names):
        member = inspect.getattr_static(thing, name, None)
        # `of` builds a result, and scikit-learn adds routing methods of its own.
        if re.match(r"_(?!_call__)|of$", name) or type(member).__name__ == "RequestMethod":
            continue
        if inspect.isfunction(member) or isinstance(member, staticmethod | classmethod):
            describe(f"{path}.{name}", getattr(member, "__func__", member), found)
        else:
            found[f"{path}.{name}"] = []


def surface():
    """Return the arguments of each public name, method and field."""
    found = {}
    for module in re.findall(r"automodule:: (\S+)", API.read_text()):
        for name in importlib.import_module(module).__all__:
            describe(f"{module}.{name}", getattr(sys.modules[module], name), found)
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(path)}: {json.dumps(words)}" for path, words in surface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
