"""Replacing a file all at once, and keeping other writers waiting."""

import errno
import os
import secrets
import stat
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

Location = str | os.PathLike[str]

_RETRY_SECONDS = 0.05
# The locks that are held, as (process, thread, lock file).
_held: set[tuple[int, int, Path]] = set()


def writable(path: Location) -> Path:
    """The file that a path leads to through any links. It raises the `OSError` that writing there would."""
    target, code = Path(os.path.realpath(path)), None
    if not target.parent.is_dir():
        code = errno.ENOENT
    elif target.is_dir():
        code = errno.EISDIR
    elif target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "Not an ordinary file", os.fspath(path))
    elif not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        code = errno.EACCES
    if code is not None:
        raise OSError(code, os.strerror(code), os.fspath(path))
    return target


def _beside(target: Path, ending: str) -> Path:
    # The name is cut so that the ending cannot push it over the file system's limit.
    return target.with_name(f".{target.name[:50]}.{ending}")


@contextmanager
def replacing(path: Location) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only once all of it is on the disk."""
    target = writable(path)
    draft = _beside(target, f"{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as file:
            with suppress(OSError):  # there may be no old file, and some file systems have no permissions
                os.chmod(draft, stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except BaseException as error:
        draft.unlink(missing_ok=True)
        if isinstance(error, OSError) and error.errno:
            error.filename = os.fspath(path)
        raise
    with suppress(OSError):  # Windows cannot open a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _try_lock(name: Path) -> int | None:
    """An open descriptor that holds the lock, or None if it is taken."""
    descriptor = os.open(name, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder removes the file, and a lock on a removed file keeps nobody out.
        if os.path.samestat(os.fstat(descriptor), os.stat(name)):
            return descriptor
    except (BlockingIOError, PermissionError, FileNotFoundError):
        pass
    except BaseException:
        os.close(descriptor)
        raise
    os.close(descriptor)
    return None


def _unlock(name: Path, descriptor: int) -> None:
    if sys.platform == "win32":
        os.close(descriptor)
        with suppress(OSError):  # it cannot be removed while another process has it open
            name.unlink()
    else:
        import fcntl

        with suppress(OSError):
            name.unlink()
        # Closing alone would leave the lock with any worker forked meanwhile.
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


@contextmanager
def locked(path: Location, timeout: float | None = None) -> Iterator[None]:
    """Keep every other `locked` block on this file waiting, in any thread or process, `dhm update` included.

    The operating system releases the lock if its process dies. Readers need none. Blocks may be nested.

    Parameters
    ----------
    path : str or Path
        The saved fit, which need not exist yet.
    timeout : float, optional
        Raise `TimeoutError` after this many seconds. By default, wait for as long as it takes.

    Examples
    --------
    >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
    >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
    >>> with dhm.storage.locked("y.dhm", timeout=60):
    ...     model.fit(data).save("y.dhm")
    """
    name, began = _beside(writable(path), "lock"), time.monotonic()
    if (holder := (os.getpid(), threading.get_ident(), name)) in _held:
        yield
        return
    while (descriptor := _try_lock(name)) is None:
        if timeout is not None and time.monotonic() - began >= timeout:
            raise TimeoutError(f"{os.fspath(path)} is being changed by another job, still after {timeout:g} seconds.")
        time.sleep(_RETRY_SECONDS)
    try:
        _held.add(holder)
        yield
    finally:
        _held.discard(holder)
        _unlock(name, descriptor)
