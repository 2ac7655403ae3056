import errno
import io
import json
import os
import pickle
import subprocess
import sys
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import dhm
from dhm.storage import locked, update
from dhm.storage.format import archive
from tests.saved import CASES, DATA, FIRST, LEVEL, OWN, Case

FIXTURES = Path(__file__).parent / "format1"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


@pytest.fixture
def path(tmp_path):
    Case([LEVEL, OWN], "exact").fit().update(DATA[DATA.t == FIRST]).save(tmp_path / "fit.dhm")
    return tmp_path / "fit.dhm"


def members(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def rezip(path, found, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as file:
        for name, data in found.items():
            file.writestr(name, data)
    return path


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_a_newer_format_is_refused_with_the_way_out(path):
    header = {"format": "dhm fit", "version": 99, "written_by": "9.0"}
    with pytest.raises(dhm.DataError, match=r"format version 99, from a newer dhm \(9.0\).*Upgrade"):
        dhm.load(rezip(path, {"format.json": json.dumps(header)}))


def test_a_file_that_was_zipped_again_still_opens(path):
    expected = dhm.load(path).loglik
    assert dhm.load(rezip(path, members(path))).loglik == expected


def test_foreign_files_are_refused(path):
    np.savez(buffer := io.BytesIO(), x=np.ones(3))
    for data in (b"", b"month,y\n1,2\n", pickle.dumps({"a": 1}), buffer.getvalue()):
        path.write_bytes(data)
        with pytest.raises(dhm.DataError, match="fit.dhm .*not a saved fit"):
            dhm.load(path)
    with pytest.raises(dhm.DataError, match="not an ordinary file"):
        dhm.load(path.parent)
    with pytest.raises(FileNotFoundError):
        dhm.load(path.parent / "none.dhm")


def test_any_cut_or_changed_byte_is_refused_or_harmless(path):
    whole, rng, expected = path.read_bytes(), np.random.default_rng(0), dhm.load(path).forecast(1).sample(2, 1)
    for end in rng.integers(4, len(whole), 20):
        path.write_bytes(whole[:end])
        with pytest.raises(dhm.DataError, match="damaged"):
            dhm.load(path)
    for at in rng.integers(len(whole), size=100):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << rng.integers(8)]) + whole[at + 1 :])
        try:
            fit = dhm.load(path)
        except dhm.DataError:
            continue
        np.testing.assert_equal(fit.forecast(1).sample(2, 1), expected)


def test_bombs_and_absurd_headers_are_refused_before_anything_is_allocated(path, monkeypatch):
    found, header = members(path), io.BytesIO()
    name = json.loads(found["fit.json"])["history"]["rows"]["response"]
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**11, 1)})
    for changed, message in (
        ({name: bytes(30_000_000)}, "would unpack to 30 MB"),
        ({name: header.getvalue()}, "claims the shape"),
        ({name: npy(np.array([{}], object))}, r"holds \|O"),
        ({"fit.json": "[" * 100_000}, "damaged"),
    ):
        with pytest.raises(dhm.DataError, match=message):
            dhm.load(rezip(path, found | changed))
    with pytest.raises(dhm.DataError, match="unknown method"):
        dhm.load(rezip(path, found, zipfile.ZIP_BZIP2))
    monkeypatch.setenv("DHM_MEMORY_GB", "0.00001")
    with pytest.raises(dhm.DataError, match="DHM_MEMORY_GB"):
        dhm.load(rezip(path, found))
    monkeypatch.setattr(archive, "MOST_DIRECTORY_BYTES", 500)
    with pytest.raises(dhm.DataError, match="too many files"):
        dhm.load(path)


@pytest.mark.quick("matern", "poisson paths")
@pytest.mark.parametrize("name", ["one state", "panel slim", "matern", "poisson paths"])
def test_no_array_of_a_wrong_shape_and_no_stray_index_gets_through(name, tmp_path):
    found = members(FIXTURES / f"{name.replace(' ', '-')}.dhm")
    for member in (member for member in found if member.endswith(".npy")):
        array = np.load(io.BytesIO(found[member]))
        wrong = [array[..., None], np.concatenate([array, array[:1], array[:1]]) if array.size else None]
        wrong += [array - 10**6] if array.dtype.kind == "i" and array.size else []
        for each in (each for each in wrong if each is not None and array.size):
            with pytest.raises(dhm.DataError, match="damaged"):
                dhm.load(rezip(tmp_path / "fit.dhm", found | {member: npy(each)}, zipfile.ZIP_STORED))


def test_only_listed_kinds_are_built(path):
    found = members(path)
    found["fit.json"] = found["fit.json"].replace(b'"kind": "Level"', b'"kind": "dhm.terms.Level"')
    with pytest.raises(dhm.DataError, match="no kind 'dhm.terms.Level'"):
        dhm.load(rezip(path, found))


def test_states_of_another_arrangement_are_filtered_again(path):
    found, expected = members(path), dhm.load(path).forecast(2).quantile(0.9)
    found["fit.json"] = found["fit.json"].replace(b'"engine": "grouped"', b'"engine": "dense"')
    np.testing.assert_allclose(dhm.load(rezip(path, found)).forecast(2).quantile(0.9), expected)


def test_a_class_with_no_lasting_name_is_refused_and_the_old_file_stays(path):
    @dataclass(frozen=True, repr=False)
    class Drift(dhm.Level):
        pass

    before = path.read_bytes()
    with pytest.raises(dhm.ModelError, match="Drift is defined inside a function"):
        Case([Drift(sd=1.0)], "exact").fit().save(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_an_interrupt_leaves_the_old_fit_and_no_litter(failure, path, monkeypatch):
    def fail(_):
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        update(path, DATA[DATA.t == FIRST + 1])
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == ["fit.dhm"]


@posix
def test_saving_keeps_links_and_permissions(path):
    path.chmod(0o640)
    (link := path.with_name("latest.dhm")).symlink_to(path)
    update(link, DATA[DATA.t == FIRST + 1])
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    assert "2021-02" in repr(dhm.load(path))


def test_a_process_killed_while_writing_leaves_the_old_fit_and_frees_the_lock(path):
    code = (
        "import sys, time; from dhm.storage.format.disk import locked, replacing\n"
        "with locked(sys.argv[1]), replacing(sys.argv[1]) as file:\n"
        "    file.write(b'half'); file.flush(); print(flush=True); time.sleep(60)"
    )
    before = path.read_bytes()
    with subprocess.Popen([sys.executable, "-c", code, path], stdout=subprocess.PIPE) as writer:
        try:
            assert writer.stdout.readline()
            with pytest.raises(TimeoutError, match="another job"):
                update(path, DATA[DATA.t == FIRST + 1], timeout=0.1)
        finally:
            writer.kill()
    assert path.read_bytes() == before
    update(path, DATA[DATA.t == FIRST + 1], timeout=5)


def test_updates_at_once_lose_no_rows(path, monkeypatch):
    slow, rows = dhm.Fit.update, DATA[DATA.t == FIRST + 1]
    monkeypatch.setattr(dhm.Fit, "update", lambda *a, **k: time.sleep(0.05) or slow(*a, **k))
    with ThreadPoolExecutor(len(rows)) as pool:
        list(pool.map(lambda i: update(path, rows[i : i + 1], "add"), range(len(rows))))
    assert len(dhm.load(path).one_step()) == (DATA.t <= FIRST + 1).sum()
    with locked(path), locked(path, timeout=0):
        pass


@pytest.mark.parametrize("late", ["error", "add", "replace"])
@pytest.mark.parametrize("name", ["one state", "lags"])
def test_the_same_rows_twice_are_refused_and_change_nothing(name, late, tmp_path):
    case, path = CASES[name], tmp_path / "fit.dhm"
    case.fit().save(path)
    update(path, rows := case.rows(FIRST, FIRST + 1), late)
    before = path.read_bytes()
    for repeat in (rows, rows[::-1], case.rows(0, FIRST)):
        with pytest.raises(dhm.DataError, match="already taken in these rows"):
            update(path, repeat, late)
    assert path.read_bytes() == before


def test_a_correction_may_be_undone_and_a_true_twin_added(tmp_path):
    path, rows = tmp_path / "fit.dhm", DATA[DATA.t == 3]
    (fit := CASES["one state"].fit()).save(path)
    update(path, rows[:2], "replace")
    assert update(path, rows, "replace").loglik == pytest.approx(fit.loglik)
    assert len(update(path, rows[:1], "add", again=True).one_step()) == len(fit.one_step()) + 1
