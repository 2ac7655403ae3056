"""Replacing a file all at once, and keeping other writers waiting."""

import errno
import os
import secrets
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

Location = str | os.PathLike[str]
Result = TypeVar("Result")

_RETRY_SECONDS = 0.05
# How long another program may stand in the way of renaming or opening a file.
_PATIENCE_SECONDS = 10.0
_ACL = "system.posix_acl_access"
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


def _share_like(descriptor: int, model: Path, bits: int = 0o7777) -> None:
    """Give a new file the owner, group and permissions of another, as far as this account and file system allow."""
    if sys.platform == "win32":  # a new file takes its folder's permissions
        return
    with suppress(OSError):  # there may be no such file, and some file systems have no permissions
        old = model.stat()
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):  # only root may give a file away
            with suppress(OSError):
                os.fchown(descriptor, owner, group)
        mode = stat.S_IMODE(old.st_mode) & bits
        if os.fstat(descriptor).st_gid != old.st_gid:
            # What the old group might do is not granted to another.
            mode = mode & ~0o070 | (mode & 0o007) << 3
        if sys.platform == "linux":
            with suppress(OSError):
                os.setxattr(descriptor, _ACL, os.getxattr(model, _ACL))
                mode = stat.S_IMODE(old.st_mode) & bits  # the group's bits are now the list's mask
        os.fchmod(descriptor, mode)


def _patiently(act: Callable[[], Result], advice: str) -> Result:
    """Try until no other program is in the way.

    Windows, and its shared drives on any system, refuse to replace a file that a reader or a virus scanner has open.
    """
    began = time.monotonic()
    while True:
        try:
            return act()
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EBUSY):
                raise
            if time.monotonic() - began >= _PATIENCE_SECONDS:
                reason = f"{error.strerror}, still after {_PATIENCE_SECONDS:g} seconds. {advice}"
                raise OSError(error.errno, reason, error.filename) from error
        time.sleep(_RETRY_SECONDS)


@contextmanager
def replacing(path: Location) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only once all of it is on the disk."""
    target = writable(path)
    draft = _beside(target, f"{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as file:
            _share_like(file.fileno(), target)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _patiently(lambda: os.replace(draft, target), "Close any program that has this file open")
    except BaseException as error:
        with suppress(OSError):
            draft.unlink()
        if isinstance(error, OSError) and error.errno:
            error.filename = os.fspath(path)
        raise
    sync_folder(target.parent)


def sync_folder(path: Path) -> None:
    """Put a folder's own list of names on the disk."""
    with suppress(OSError):  # Windows cannot open a folder
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _open_lock(name: Path, target: Path) -> int | None:
    """The lock file, or None if it has just gone. A new one is open to whoever may change the target."""
    with suppress(FileExistsError):
        descriptor = os.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        _share_like(descriptor, target if target.exists() else target.parent, 0o666)
        return descriptor
    no_link = getattr(os, "O_NOFOLLOW", 0)
    with suppress(FileNotFoundError):
        try:
            return os.open(name, os.O_RDWR | no_link)
        except PermissionError:  # it is another account's, and on a local disk reading is enough to lock it
            return os.open(name, os.O_RDONLY | no_link)
    return None


def _try_lock(name: Path, target: Path) -> int | None:
    """An open descriptor that holds the lock, or None if it is taken."""
    descriptor = _patiently(lambda: _open_lock(name, target), "If no other job is running, delete this lock file")
    if descriptor is None:
        return None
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
    target = writable(path)
    name, began = _beside(target, "lock"), time.monotonic()
    if (holder := (os.getpid(), threading.get_ident(), name)) in _held:
        yield
        return
    while (descriptor := _try_lock(name, target)) is None:
        if timeout is not None and time.monotonic() - began >= timeout:
            raise TimeoutError(f"{os.fspath(path)} is being changed by another job, still after {timeout:g} seconds.")
        time.sleep(_RETRY_SECONDS)
    try:
        _held.add(holder)
        yield
    finally:
        _held.discard(holder)
        _unlock(name, descriptor)
