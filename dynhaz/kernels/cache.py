"""Compiled kernels on disk. The cache may save a compile, but never costs a fit.

numba's own cache notices a change only in the kernel's file, not in the helpers and constants
that are compiled into it, and it trusts what it reads. It also passes over a folder that it
cannot write to, however full. This one keeps numba's folders and contents.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from dynhaz.kernels.folders import folder_to_write, folders_to_read
from dynhaz.kernels.sources import source_digest

unsaved: set[str] = set()
"""The kernels that this process compiled, and could not write."""


def disk_cache(function: Callable[..., Any]) -> Any:
    """Return the cache for a function of dynhaz.

    Call it on import: an upgrade may replace the files while their old code is still running.
    """
    with suppress(OSError):
        if (digest := source_digest(function.__module__)) is not None:
            return _Cache(function, digest)
    return _NoCache()


class _NoCache(caching.NullCache):
    def holds(self, signature: Any, context: Any) -> bool:
        return False


class _Cache(_NoCache):
    """One file for each signature and processor. It opens with a checksum of sources and code.

    There is no index that a failed write, or another process, could leave out of step.
    """

    def __init__(self, function: Callable[..., Any], digest: bytes) -> None:
        self._home = Path(os.path.abspath(function.__code__.co_filename)).parent
        module = function.__module__.rpartition(".")[2]
        self._stem = f"{module}.{function.__qualname__}.{sys.implementation.cache_tag}"
        self._stamp = digest + f"{numba.__version__} {llvmlite.__version__}".encode()

    def _name(self, signature: Any, codegen: Any) -> str:
        key = repr((signature, codegen.magic_tuple()))
        return f"{self._stem}.{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"

    def _checksum(self, name: str, content: bytes) -> bytes:
        return hashlib.sha256(self._stamp + name.encode() + content).digest()

    def _read(self, signature: Any, context: Any) -> tuple[Path, bytes] | None:
        name = self._name(signature, context.codegen())
        for folder in folders_to_read(self._home):
            try:
                stored = (folder / name).read_bytes()
            except OSError:
                continue
            checksum, content = stored[:32], stored[32:]
            if checksum == self._checksum(name, content):
                return folder / name, content
        return None

    def holds(self, signature: Any, context: Any) -> bool:
        return self._read(signature, context) is not None

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (found := self._read(signature, context)) is None:
            return None
        path, content = found
        caching._cache_log("[cache] data loaded from %r", str(path))
        # Machine code needs at most the runtime. numba would import all that it can compile.
        needs_runtime, parts = pickle.loads(content)
        if needs_runtime:
            rtsys.initialize(context)
        return CompileResult._rebuild(context, *parts)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder, name = folder_to_write(self._home), self._name(signature, compiled.codegen)
        # An address in the code would mean nothing in another process.
        if folder is not None and not compiled.library.has_dynamic_globals:
            called = compiled.library._final_module.functions
            needs_runtime = any(each.name.lower().startswith("nrt_") for each in called)
            with suppress(OSError):
                self._write(folder / name, serialize.dumps((needs_runtime, compiled._reduce())))
                return
        unsaved.add(self._stem)

    def _write(self, path: Path, content: bytes) -> None:
        unfinished = path.with_suffix(f".{uuid.uuid4().hex[:12]}.tmp")
        try:
            unfinished.write_bytes(self._checksum(path.name, content) + content)
            os.replace(unfinished, path)
        finally:
            unfinished.unlink(missing_ok=True)
        caching._cache_log("[cache] data saved to %r", str(path))
