import errno
import importlib.util
import io
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

import dhm
from dhm.runtime import kernel_cache

SOURCE = "from dhm.runtime.jit import kernel\n@kernel\ndef double(x):\n    return x + x\n"
PROMISE = "dhm: compiling its numerical kernels. They are cached for later runs.\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes a small kernel as a new process would find it."""
    (tmp_path / "small.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def load():
        monkeypatch.setattr(kernel_cache, "_said", set())
        spec = importlib.util.spec_from_file_location("small", tmp_path / "small.py")
        monkeypatch.setitem(sys.modules, "small", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.double

    return load


def full(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def flipped(data):
    at = data.find(b"ELF") + 80 if b"ELF" in data else len(data) // 2
    return data[:at] + bytes([data[at] ^ 255]) + data[at + 1 :]


DAMAGE = {"empty": lambda _: b"", "cut": lambda data: data[:-40], "zeros": lambda data: bytes(len(data))}


@pytest.mark.parametrize(("ending", "damage"), [*((e, d) for e in ("nbi", "nbc") for d in DAMAGE), ("nbc", "flipped")])
def test_a_damaged_cache_is_compiled_again_and_mended(fresh, tmp_path, capsys, ending, damage):
    fresh()(1)
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(DAMAGE.get(damage, flipped)(file.read_bytes()))
    assert fresh()(2) == 4 and capsys.readouterr().err == 2 * PROMISE
    assert fresh()(3) == 6 and capsys.readouterr().err == ""


def test_the_code_for_another_signature_is_never_run(fresh, tmp_path):
    double = fresh()
    double(1), double(1.0)
    whole, real = sorted(tmp_path.rglob("*.nbc"))
    real.write_bytes(whole.read_bytes())
    assert fresh()(0.25) == 0.5


def test_a_disk_that_fills_is_reported_once_and_the_run_goes_on(fresh, monkeypatch, capsys):
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", full)
    double = fresh()
    assert (double(1), double(0.25)) == (2, 0.5)
    said = capsys.readouterr().err
    assert said.count("No space left") == 1 and "NUMBA_CACHE_DIR" in said


@pytest.mark.parametrize("obstacle", ["No space left", "no folder is writable"])
def test_no_cache_is_promised_where_none_can_be_written(fresh, monkeypatch, capsys, obstacle):
    double = fresh()
    monkeypatch.setattr("tempfile.TemporaryFile", full)
    assert (double if "space" in obstacle else fresh())(1) == 2
    (said,) = capsys.readouterr().err.splitlines()
    assert "compiling" in said and obstacle in said and "NUMBA_CACHE_DIR" in said and "cached for later" not in said


@pytest.mark.parametrize("log", [None, type("Full", (io.StringIO,), {"write": full})()], ids=["none", "full"])
def test_a_log_that_cannot_be_written_stops_nothing(fresh, capsys, monkeypatch, log):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", log)
        assert fresh()(1) == 2
    assert capsys.readouterr().out == ""


def test_other_numba_code_is_left_alone(fresh, capsys):
    fresh()
    exec("def f(x):\n    return x + 1", namespace := {})
    assert numba.njit(namespace["f"])(1) == 2 and capsys.readouterr().err == ""


UNCOMPILED = """
import numba, numpy as np
from dhm.runtime.lanes import aligned
assert np.array_equal(aligned(2, 8), np.zeros((2, 8))) and aligned.signatures
assert numba.njit(own := lambda: 1) is own
"""


def test_disabling_numba_applies_to_the_users_code_and_kernels_still_run(tmp_path):
    env = os.environ | {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
    subprocess.run([sys.executable, "-c", UNCOMPILED], env=env, cwd=Path(dhm.__file__).parents[1], check=True)
