"""numba's cache of compiled kernels, made so that no state of the disk can stop a run or change its results.

numba keeps an index for each kernel, which names a numbered file for each signature. It trusts both, and writes the
index first. So after a failed write, or two at once, a number can lead to the code for another signature. Here each
file carries its own key and a checksum, and one that fails either check is compiled again.
"""

import hashlib
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

_COMPILING = "compiling its numerical kernels."
_REMEDY = "so later runs compile them again. Set NUMBA_CACHE_DIR to a writable folder with free space."
_TRIAL_BYTES = 2**18  # about one large kernel

# Each of "compiling" and "not cached" is said once in a process.
_said: set[str] = set()


def _say(text: str, *topics: str) -> None:
    _said.update(topics)
    if sys.stderr is not None:
        with suppress(OSError, ValueError):  # the log may be closed, or on the same full disk
            print(f"dhm: {text}", file=sys.stderr)


def _reason(error: Exception, folder: str) -> str:
    return f"{getattr(error, 'strerror', None) or type(error).__name__}: {folder}"


def _announce(obstacle: str | None) -> None:
    """Explain the pause, and whether it will come again."""
    if obstacle is None:
        _say(f"{_COMPILING} They are cached for later runs.", "compiling")
    elif "not cached" not in _said:
        opening = "its kernels" if "compiling" in _said else f"{_COMPILING} They"
        _say(f"{opening} cannot be stored ({obstacle}), {_REMEDY}", "compiling", "not cached")


class _CheckedFiles:
    """One kernel's files. Whatever is wrong with an entry, it counts as absent."""

    def __init__(self, files: Any) -> None:
        self.files, self.flush = files, files.flush

    def save(self, key: object, code: object) -> None:
        payload = dumps((key, code))
        self.files.save(key, (numba.__version__, hashlib.sha256(payload).digest(), payload))

    def load(self, key: object) -> object:
        if (entry := self.files.load(key)) is None:
            return None
        version, checksum, payload = entry
        if version != numba.__version__ or checksum != hashlib.sha256(payload).digest():
            return None
        found, code = pickle.loads(payload)
        return code if found == key else None


class _DiskCache(FunctionCache):
    _cache_file: Any

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            found = None
            with suppress(OSError):
                self.flush()  # saving reads the index too
        if found is None and "compiling" not in _said:
            _announce(self._obstacle())
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            _announce(_reason(error, self.cache_path))

    def _obstacle(self) -> str | None:
        """Why the folder cannot take a kernel. numba tries only an empty file, which fits on a full disk."""
        try:
            self._impl.locator.ensure_cache_path()
            with tempfile.TemporaryFile(dir=self.cache_path) as trial:
                trial.write(bytes(_TRIAL_BYTES))
        except OSError as error:
            return _reason(error, self.cache_path)
        return None


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce("no folder is writable")


def cache_for(function: Callable[..., Any]) -> Any:
    """The cache of one kernel: in NUMBA_CACHE_DIR, beside its source or in the user's cache, if one is writable."""
    try:
        return _DiskCache(function)
    except (RuntimeError, OSError):
        return _NoCache()
