"""Fits to a Dask DataFrame, saved as folders of parts. Dask's own scheduler runs the graphs here, in this process."""

import errno
import json
import shutil
import zipfile

import pandas as pd
import pytest

import dhm
from dhm import cli
from dhm.ensemble.auto import pooling
from dhm.runtime import machine
from dhm.storage.format import folders
from tests.cluster.chains import FULL, weekly
from tests.cluster.panels import assert_same, known, learned, sales, split
from tests.storage.parts1.make import HERE, MODELS, results

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

WEEKS, QUARTERS = weekly(4, 8, 30), sales()
PAST, LATER = QUARTERS[QUARTERS.quarter < "2022Q3"], QUARTERS[QUARTERS.quarter >= "2022Q3"]


@pytest.fixture(autouse=True, scope="module")
def few_voters_in_this_thread():
    with dask.config.set(scheduler="sync"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(pooling, "VOTERS", 10)
        yield


@pytest.fixture(scope="module")
def fit():
    return known().fit(split(PAST, 2))


@pytest.fixture
def folder(fit, tmp_path):
    fit.save(tmp_path / "fit")
    return tmp_path / "fit"


def ahead(fit, future=None):
    return fit.forecast(2, future).to_frame().compute()


def editions(folder):
    return set(folder.glob("parts-*"))


def test_auto_forecasts_and_updates_as_it_would_have_without_its_source(tmp_path):
    pytest.importorskip("pyarrow")
    WEEKS[WEEKS.k < 25].to_parquet(tmp_path / "rows.parquet", row_group_size=250)
    fit = FULL.fit(dd.read_parquet(tmp_path / "rows.parquet", split_row_groups=True))
    fit.save(tmp_path / "fit")
    (tmp_path / "rows.parquet").unlink()
    loaded, rows = dhm.load(tmp_path / "fit"), WEEKS[WEEKS.k.between(25, 27)]
    assert loaded.model == FULL and repr(loaded) == repr(fit) and len(loaded._history.parts) > 1
    for ours, theirs in ((loaded, fit), (loaded.update(rows), fit.update(rows))):
        found, expected = (own.forecast(2, WEEKS) for own in (ours, theirs))
        assert_same(found.to_frame().compute(), expected.to_frame().compute(), 0)
    assert_same(found.aggregate("region").to_frame(), expected.aggregate("region").to_frame(), 0)


@pytest.mark.quick("map")
@pytest.mark.parametrize(
    ("method", "count"), [("map", 2), ("laplace", 2), ("exact", 20)], ids=["map", "laplace", "empty parts"]
)
def test_a_pooled_fit_has_the_same_results(method, count, tmp_path):
    model = known() if method == "exact" else learned()
    fit = model.fit(split(PAST, count), "auto" if method == "exact" else method, seed=0)
    fit.save(tmp_path)
    loaded = dhm.load(tmp_path)
    assert repr(loaded) == repr(fit) and loaded.loglik == pytest.approx(fit.loglik, rel=1e-12)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert_same(ahead(loaded), ahead(fit))
    assert_same(ahead(loaded.update(LATER, learn=True)), ahead(fit.update(LATER, learn=True)))


@pytest.mark.parametrize("name", MODELS)
def test_folders_of_the_first_layout_still_update_and_forecast(name):
    rows = pd.read_csv(HERE / "rows.csv", parse_dates=["week"])
    fit = dhm.load(HERE / name).update(rows)
    series, totals = results(fit.forecast(1, rows.assign(week=rows.week + pd.Timedelta(weeks=1))))
    for kind, found in (("series", series.compute()), ("totals", totals)):
        expected = pd.read_csv(HERE / f"{name}.{kind}.csv", parse_dates=["week"])
        assert_same(found.astype(expected.dtypes), expected, 1e-3)


def test_saving_over_its_own_folder_spares_what_it_was_loaded_from_and_the_last_edition(folder):
    origin, loaded = editions(folder), dhm.load(folder).update(LATER)
    for expected in (2, 3, 3):
        loaded.save(folder)
        assert origin < editions(folder) and len(editions(folder)) == expected
    dhm.load(folder).save(folder)
    assert len(editions(folder)) == 2 and not origin & editions(folder)
    assert_same(ahead(dhm.load(folder)), ahead(loaded))


@pytest.mark.parametrize("written", [0, 1, 2])
def test_a_save_that_fails_at_any_file_leaves_the_old_fit_whole(fit, folder, written, monkeypatch):
    before, later, write, calls = editions(folder), fit.update(LATER), folders.write_archive, iter(range(9))

    def filling(file, document):
        write(file, document)
        if next(calls) == written:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(folders, "write_archive", filling)
    with pytest.raises(OSError, match="No space"):
        later.save(folder)
    assert editions(folder) == before
    assert_same(ahead(dhm.load(folder)), ahead(fit))


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0xFF
    path.write_bytes(data)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(document := json.loads(members["fit.json"]))
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"fit.json": json.dumps(document)}).items():
            archive.writestr(name, data)


FAULTS = {
    "00001.dhm is missing": lambda manifest, part: part.unlink(),
    "00000.dhm is missing": lambda manifest, part: shutil.rmtree(part.parent),
    "00001.dhm has 100 bytes": lambda manifest, part: part.write_bytes(part.read_bytes()[:100]),
    "00001.dhm is damaged": lambda manifest, part: flip(part),
    "not the one that the manifest lists": lambda manifest, part: rewrite(
        part, lambda own: own["part"].update(place=0)
    ),
    "manifest.dhm is damaged": lambda manifest, part: manifest.write_bytes(manifest.read_bytes()[:-50]),
    "first save may not have finished": lambda manifest, part: manifest.unlink(),
    "from a newer dhm": lambda manifest, part: rewrite(manifest, lambda own: own["parts"].update(layout=2)),
    "does not name a subfolder": lambda manifest, part: rewrite(
        manifest, lambda own: own["parts"].update(edition="..")
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_damage_is_named_and_a_new_save_mends_it(fit, folder, message):
    FAULTS[message](folder / "manifest.dhm", *folder.glob("*/00001.dhm"))
    with pytest.raises(dhm.DataError, match=message):
        dhm.load(folder)
    fit.save(folder)
    assert repr(dhm.load(folder)) == repr(fit)


def test_other_files_are_never_replaced(fit, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(OSError, match="has other files"):
        fit.save(tmp_path)
    with pytest.raises(NotADirectoryError, match="saved as a folder"):
        fit.save(tmp_path / "notes.txt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_what_needs_one_file_refuses_a_folder_and_the_reverse(folder, capsys):
    for file in (folder / "manifest.dhm", *folder.glob("*/00000.dhm")):
        with pytest.raises(dhm.DataError, match="Load the folder"):
            dhm.load(file)
    with pytest.raises(dhm.ModelError, match="not support dhm.storage.update"):
        dhm.storage.update(folder, LATER)
    with pytest.raises(dhm.ModelError, match="Leave out executor"):
        dhm.load(folder / "manifest.dhm", executor="sync")
    with pytest.raises(SystemExit):
        cli.main(["forecast", str(folder), "--steps", "1"])
    assert "not support the command line" in capsys.readouterr().err


def test_a_url_is_refused_by_name(fit):
    for call in (fit.save, dhm.load):
        with pytest.raises(dhm.ModelError, match="is the URL 'memory://fits/sales'"):
            call("memory://fits/sales")


def test_without_a_client_the_parts_together_must_fit_in_memory(folder, monkeypatch):
    largest = max(part.stat().st_size for part in folder.glob("*/*.dhm"))
    monkeypatch.setattr(machine, "memory_limit", lambda: largest)
    with pytest.raises(dhm.DataError, match="Start a Dask client"):
        dhm.load(folder)


def test_a_fit_whose_client_has_closed_says_so_and_spares_its_folder(fit, folder):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "set_as_default": False, "protocol": "tcp"}
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.Client(**options, **local) as client:
        loaded, before = dhm.load(folder, executor=client), editions(folder)
    for call in (lambda: loaded.forecast(1), lambda: loaded.update(LATER), lambda: loaded.save(folder)):
        with pytest.raises(dhm.ModelError, match="client is closed"):
            call()
    assert editions(folder) == before
