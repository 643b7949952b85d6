"""Numba decorators, with a disk cache that is safe across files and on read-only installs."""

import contextlib
import hashlib
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import IndexDataCacheFile
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
_INLINED_SOURCES = (
    "phy/*.py",
    "protocol/*.py",
    "scoring/*.py",
    "planner/policy.py",
    "montecarlo/**/*.py",
)


def _digest_of_inlined_sources() -> str:
    package = Path(__file__).parent.parent
    paths = sorted(path for pattern in _INLINED_SOURCES for path in package.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


_DIGEST = _digest_of_inlined_sources()


class _CheckedCache(IndexDataCacheFile):  # type: ignore[misc]
    """Numba's cache files with a checksum. What is damaged counts as absent, and so is compiled again."""

    def save(self, key: Any, data: Any) -> None:
        packed = self._dump((key, data))  # Two processes may give the same file to different signatures.
        with contextlib.suppress(OSError):  # A full disk only costs time.
            super().save(key, (zlib.crc32(packed), packed))

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):  # Damaged pickles raise errors of every type.
            checksum, packed = super().load(key)
            if checksum == zlib.crc32(packed) and (entry := pickle.loads(packed))[0] == key:
                return entry[1]
        return None

    def _load_index(self) -> Any:
        with contextlib.suppress(Exception):
            return super()._load_index()
        return {}


def inlined(function: Function) -> Function:
    """Leave a function as it is for Python, and let kernels call it too."""
    return register_jitable(forceinline=True, error_model="numpy")(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and checks no index.

    A kernel must not call one that takes records: in the cache, its versions for two layouts can have the
    same symbol, and the call then goes to the wrong one. Share such code through `inlined`.
    """
    # Numba's cache sees changes only in the kernel's own file. It is keyed by this name.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        compiled: Any = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # There is no writable folder for the cache.
        return numba.njit(function, nogil=True, error_model="numpy")
    with contextlib.suppress(AttributeError):  # NUMBA_DISABLE_JIT leaves a plain function.
        compiled._cache._cache_file.__class__ = _CheckedCache
    return compiled


def specialised(function: Function, *examples: Any) -> Function:
    """A kernel for arguments of exactly these types, without the cost of finding their types at each call."""
    if numba.config.DISABLE_JIT:
        return function
    return function.compile(tuple(numba.typeof(example) for example in examples))  # type: ignore[attr-defined]
