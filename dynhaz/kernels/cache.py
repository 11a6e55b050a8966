"""Compiled kernels on disk. The cache may save a compile, but never costs a fit.

numba's own cache notices a change only in the kernel's file, not in the helpers and constants
that are compiled into it, and it trusts what it reads. This one keeps its folders and contents.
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

from dynhaz.kernels.sources import source_digest


def disk_cache(function: Callable[..., Any]) -> Any:
    """Return the cache for a function of dynhaz.

    Call it on import: an upgrade may replace the files while their old code is still running.
    """
    # numba raises the first if it finds no folder that it can write to.
    with suppress(RuntimeError, OSError):
        if (digest := source_digest(function.__module__)) is not None:
            return _Cache(function, digest)
    return caching.NullCache()


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any], digest: bytes) -> None:
        super().__init__(function)
        stem = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}"
        self._cache_file = _Files(Path(self.cache_path), stem, digest)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _Files:
    """One file for each signature and processor. It opens with a checksum of sources and code.

    There is no index that a failed write, or another process, could leave out of step.
    """

    def __init__(self, folder: Path, stem: str, digest: bytes) -> None:
        self._folder, self._stem = folder, f"{stem}.{sys.implementation.cache_tag}"
        self._stamp = digest + f"{numba.__version__} {llvmlite.__version__}".encode()

    def _path(self, key: Any) -> Path:
        signature, processor = key[:2]
        name = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()[:16]
        return self._folder / f"{self._stem}.{name}.nbc"

    def _checksum(self, path: Path, content: bytes) -> bytes:
        return hashlib.sha256(self._stamp + path.name.encode() + content).digest()

    def load(self, key: Any) -> Any:
        path = self._path(key)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        checksum, content = stored[:32], stored[32:]
        if checksum != self._checksum(path, content):
            return None
        caching._cache_log("[cache] data loaded from %r", str(path))
        return pickle.loads(content)

    def save(self, key: Any, data: Any) -> None:
        path, content = self._path(key), serialize.dumps(data)
        unfinished = path.with_suffix(f".{uuid.uuid4().hex[:12]}.tmp")
        try:
            unfinished.write_bytes(self._checksum(path, content) + content)
            os.replace(unfinished, path)
        finally:
            unfinished.unlink(missing_ok=True)
        caching._cache_log("[cache] data saved to %r", str(path))

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            path.unlink(missing_ok=True)
