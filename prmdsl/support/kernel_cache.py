"""Keeps compiled kernels on disk, one zip file for each.

Numba's own cache misses changes to the helpers that a kernel calls, can mix up two signatures that
are saved at once, and fails or crashes on a damaged file. So Numba works in a private folder, which
we fill from a zip file and pack again. That file is replaced whole, and has a checksum.
"""

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
import threading
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs

from prmdsl.support.errors import InputError
from prmdsl.support.files import writing
from prmdsl.support.garbage import without_garbage_collection
from prmdsl.support.kernel_sources import source_hash

Options = dict[str, Any]
_SETTING_LOCK = threading.Lock()


def _folder() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir(), "prmdsl")


def is_new() -> bool:
    """Whether no kernel has ever been cached."""
    return not os.path.exists(_folder())


def _archive(function: Callable[..., Any], signature: tuple[Any, ...], options: Options) -> Path:
    versions = sys.version, numba.__version__, np.__version__
    facts = source_hash(function, signature), options, versions, numba.config.BOUNDSCHECK
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    return _folder() / f"{function.__name__}-{digest}.zip"


def is_cached(function: Callable[..., Any], signature: tuple[Any, ...], options: Options) -> bool:
    return os.path.exists(_archive(function, signature, options))


def _unpack(archive: Path, folder: str) -> None:
    try:
        with zipfile.ZipFile(archive) as packed:
            packed.extractall(folder)
    except Exception:  # It is missing, or damaged in one of many ways.
        shutil.rmtree(folder)


def _pack(folder: str, archive: Path) -> None:
    with contextlib.suppress(OSError, InputError):
        archive.parent.mkdir(parents=True, exist_ok=True)
        with writing(archive) as file, zipfile.ZipFile(file, "w") as packed:
            for path in Path(folder).rglob("*"):
                packed.write(path, path.relative_to(folder))


def _cached_in(folder: str, function: Callable[..., Any], options: Options) -> Any:
    """Numba takes the folder from a global setting, when it makes the dispatcher."""
    with _SETTING_LOCK:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
        try:
            return numba.njit(cache=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = previous


def compile_once(function: Callable[..., Any], signature: tuple[Any, ...], options: Options) -> Any:
    """Numba's compiled function for this signature, from the cache if it is there."""
    archive = _archive(function, signature, options)
    try:
        with tempfile.TemporaryDirectory(prefix="prmdsl-", ignore_cleanup_errors=True) as folder:
            _unpack(archive, folder)
            dispatcher = _cached_in(folder, function, options)
            # The public method first imports all of Numba's implementations, for 0.3 s. A
            # compiled kernel that allocates nothing needs none of them.
            dispatcher._cache.load_overload = dispatcher._cache._load_overload
            with without_garbage_collection():
                dispatcher.compile(signature)
            if dispatcher.stats.cache_misses:
                _pack(folder, archive)
    except OSError:  # There is no room even for the private folder.
        dispatcher = numba.njit(signature, **options)(function)
    return dispatcher.overloads[signature]
