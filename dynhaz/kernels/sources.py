"""Which source files a kernel is built from, and a digest of them."""

import hashlib
import re
from functools import cache
from importlib.resources import files

# Parsing the files in full would slow down every import. A test holds this to the parser's result.
_IMPORT = re.compile(
    r"^ *(?:from (dynhaz[\w.]*) import (\([^)]*\)|.*)|import (dynhaz[\w.]*))", re.MULTILINE
)


@cache
def _source(module: str) -> str | None:
    stem = "/".join(module.split(".")[1:])
    for name in (f"{stem}.py", f"{stem}/__init__.py".lstrip("/")):
        if (path := files("dynhaz") / name).is_file():
            return path.read_text(encoding="utf-8")
    return None


@cache
def _imports(module: str) -> set[str]:
    found = set()
    for parent, names, whole in _IMPORT.findall(_source(module) or ""):
        if whole:
            found.add(whole)
        for name in re.findall(r"(?:^|[(,])\s*(\w+)", names):
            found.add(f"{parent}.{name}" if _source(f"{parent}.{name}") is not None else parent)
    return found


def sources_of(module: str) -> set[str]:
    """Return a module of dynhaz, and all of dynhaz that it imports, directly or not."""
    found, waiting = set(), {module}
    while waiting:
        found.add(name := waiting.pop())
        waiting |= _imports(name) - found
    return found


@cache
def source_digest(module: str) -> bytes | None:
    """Return a digest of `sources_of`, or None if they cannot be read."""
    digest = hashlib.sha256()
    for name in sorted(sources_of(module)):
        if (source := _source(name)) is None:
            return None
        digest.update(f"{name}\0{source}\0".encode())
    return digest.digest()
