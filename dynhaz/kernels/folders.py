"""Where compiled kernels are kept. These are numba's folders, in numba's order."""

import hashlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numba
from numba.misc.appdirs import AppDirs


def is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _candidates(home: Path) -> Iterator[Path]:
    name = f"{home.name}_{hashlib.sha1(bytes(home), usedforsecurity=False).hexdigest()}"
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, name)
    yield home / "__pycache__"
    yield Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, name)


def folders_to_read(home: Path) -> Iterator[Path]:
    """Yield the folders for the modules in ``home``, up to the first that can be written to.

    A user who has chosen a folder gets no other, but for that last one.
    """
    folders = _candidates(home)
    yield (first := next(folders))
    if is_writable(first):
        return
    for folder in folders:
        if (is_last := is_writable(folder)) or not numba.config.CACHE_DIR:
            yield folder
        if is_last:
            return


def folder_to_write(home: Path) -> Path | None:
    return next(filter(is_writable, _candidates(home)), None)
