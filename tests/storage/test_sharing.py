"""A saved fit that other programs have open, or that several accounts share."""

import errno
import os
import struct
import tempfile
from pathlib import Path

import pytest

from dhm.storage.format import disk

ANN, BOB, EVE, TEAM = 5001, 5002, 5003, 5000
root = pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="needs root, to act as other accounts")


def save(path):
    with disk.replacing(path) as file:
        file.write(b"new")


@pytest.mark.parametrize("code", [errno.EACCES, errno.EBUSY])
def test_a_save_waits_for_a_reader_that_blocks_the_rename(tmp_path, monkeypatch, code):
    def replace(*names):
        if next(refusals, None):
            raise OSError(code, os.strerror(code))
        real(*names)

    (path := tmp_path / "fit.dhm").write_bytes(b"old")
    real, refusals = os.replace, iter("xxxx")
    monkeypatch.setattr(os, "replace", replace)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="Close any program.*fit.dhm") as caught:
        patch.setattr(disk, "_PATIENCE_SECONDS", 0)
        save(path)
    assert (caught.value.errno, path.read_bytes(), os.listdir(tmp_path)) == (code, b"old", ["fit.dhm"])
    save(path)
    assert path.read_bytes() == b"new"


@pytest.fixture
def shared():
    """Ann's fit, in the team's folder. Other accounts cannot reach pytest's own folders."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "fit.dhm")).touch()
        os.chown(folder, ANN, TEAM), os.chmod(folder, 0o775), os.chown(path, ANN, TEAM), path.chmod(0o660)
        yield path


def works(user, act, path, groups=(TEAM,)):
    if not (child := os.fork()):
        try:
            os.setgroups(groups), os.setgid(user), os.setuid(user), os.umask(0o077)
            act(path), os._exit(0)
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1] == 0


def die_with_the_lock(path):
    with disk.locked(path, 0):
        os._exit(0)


def access(path):
    return path.stat().st_uid, path.stat().st_gid, path.stat().st_mode & 0o777


@root
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
class TestAccounts:
    def test_a_save_keeps_the_group_and_root_keeps_the_owner_too(self, shared):
        save(shared)
        assert access(shared) == (ANN, TEAM, 0o660)
        assert works(BOB, save, shared) and access(shared) == (BOB, TEAM, 0o660)
        assert works(ANN, save, shared)

    def test_a_group_that_cannot_be_kept_does_not_pass_its_rights_on(self, shared):
        assert works(ANN, save, shared, groups=()) and access(shared) == (ANN, ANN, 0o600)

    def test_an_access_list_is_kept(self, shared):
        entries = [(1, 6, -1), (2, 4, EVE), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
        try:
            os.setxattr(shared, disk._ACL, struct.pack("<I" + "HHi" * 5, 2, *sum(entries, ())))
        except (OSError, AttributeError):
            pytest.skip("needs access lists")
        save(shared)
        assert works(EVE, Path.read_bytes, shared, groups=()) and not works(BOB, Path.read_bytes, shared)

    @pytest.mark.parametrize("name", ["fit.dhm", "unsaved.dhm"])
    def test_a_colleague_waits_for_a_live_job_and_takes_a_dead_ones_lock(self, shared, name):
        with disk.locked(path := shared.with_name(name)):
            assert not works(BOB, die_with_the_lock, path)
        assert works(ANN, die_with_the_lock, path) and works(BOB, die_with_the_lock, path)

    @pytest.mark.parametrize(("mode", "taken"), [(0o644, True), (0o600, False)])
    def test_a_lock_file_that_was_not_shared_is_taken_or_refused(self, shared, monkeypatch, mode, taken):
        monkeypatch.setattr(disk, "_PATIENCE_SECONDS", 0)
        (lock := shared.with_name(".fit.dhm.lock")).touch()
        lock.chmod(mode)
        assert works(BOB, die_with_the_lock, shared) == taken
