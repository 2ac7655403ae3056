"""An update that would spoil a saved fit leaves it as it was, and the exit status says whether it changed."""

import os
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm import cli
from dhm.online.guards import guarded, hazards
from tests.tables import SHOPS

MODEL = """response = "y"\ntime = "t"\nseries = "shop"\nfamily = { kind = "Gaussian", sd = 1.0 }
terms = [{ kind = "Level", by = "shop", sd = 1.0, spread = 1000.0 }]"""


def rows(times, shops=("Alder", "007")):
    return pd.DataFrame([(time, shop, 110.0) for time in times for shop in shops], columns=["t", "shop", "y"])


DAYS = pd.date_range("2024-03-01", periods=12)
HEADER, TODAY = "t,shop,y\n", "2024-03-11,007,111\n2024-03-11,Alder,112\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command on some new rows, and gives its status, whether the fit changed, and what it said."""
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(MODEL)
    rows(DAYS[:10]).to_csv("history.csv", index=False)
    cli.main(["fit", "model.toml", "history.csv", "-o", "fit.dhm", "-q"])

    def command(line, text=HEADER + TODAY):
        Path("new.csv").write_text(text)
        before, status = Path("fit.dhm").read_bytes(), 0
        try:
            cli.main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, Path("fit.dhm").read_bytes() != before, "".join(capsys.readouterr())

    return command


def kinds(history, new, late="error"):
    old = SHOPS.fit(history)._history
    return [hazard.kind for hazard in hazards(old, old.extended(new, late)[0])]


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        (TODAY.replace("2024", "2042", 1), "jump", "2042-03-11"),
        (TODAY.replace("Alder", "ALDER").replace("007", "7"), "labels", "'7'.*'007'.*'ALDER'.*'Alder'"),
        (TODAY[:-7], "cut", "Line 3"),
        (TODAY[:-15], "cut", "Line 3"),
        (TODAY[:-4], "cut", "Line 3.*no value"),
        (TODAY[:-2], "cut", "Line 3.*only 11"),
    ],
)
def test_a_hazard_stops_an_update_until_it_is_allowed(run, text, kind, message):
    status, changed, said = run("update fit.dhm new.csv", HEADER + text)
    assert (status, changed) == (1, False) and f"--allow {kind}" in said and "new.csv" in said
    with warnings.catch_warnings(action="ignore", category=dhm.DataWarning):
        new = dhm.read_table("new.csv", model=SHOPS)
    with pytest.raises(dhm.DataError, match=message):
        dhm.storage.update("fit.dhm", new)
    dhm.storage.update("fit.dhm", new, allow=kind, dry_run=True)
    assert run(f"update fit.dhm new.csv --allow {kind} --strict", HEADER + text)[:2] == (0, True)


@pytest.mark.parametrize("text", [TODAY[:-1], TODAY + "Source: the tills", TODAY[:-4] + "0", TODAY[:-4] + "\n"])
def test_a_whole_file_need_not_end_its_last_line(run, text):
    assert run("update fit.dhm new.csv --strict", HEADER + text)[:2] == (0, True)


def test_a_file_cut_inside_a_first_label_is_known_by_the_fits_labels(run):
    assert run("update fit.dhm new.csv", "shop,t,y\n007,2024-03-11,111\nAl")[:2] == (1, False)


@pytest.mark.parametrize(
    ("known", "new"),
    [
        ("Alder", " alder."), ("007", "7.0"), ("Zürich", "Zurich"), ("Zürich", "ZÃ¼rich"), ("store_01", "Store 1"),
        ("St. Mary's", "St Marys"), ("Birchwood", "Brichwood"), ("Birchwood", "Birchwod"), ("Birchwood", "Birch"),
        ("North Gate 2", "Nortth Gate 2"), ("A & B", "A and B"),
    ],
)  # fmt: skip
def test_a_slip_looks_like_the_known_label(known, new):
    assert kinds(rows([1, 2], [known, "other"]), rows([3], [new, "other"])) == ["labels"]


@pytest.mark.parametrize(
    ("known", "new"),
    [
        ("store_10", "store_11"), ("store_10", "store_1"), ("store_10", "store_100"), ("1-11", "11-1"), ("A", "A-"),
        ("C", "C++"), ("Line A", "Line B"), ("storeA", "storeB"), ("storea", "storeb"), ("Iran", "Iraq"),
        ("1.5", "15"), ("Alder East", "Alder West"), ("North", "South"), ("SKU-AB", "SKU-AC"), ("-1", "1"),
    ],
)  # fmt: skip
def test_an_ordinary_new_label_does_not_even_in_the_old_ones_place(known, new):
    assert not kinds(rows([1, 2], [known, "other"]), rows([3], [new, "other"]))


def test_a_near_label_beside_the_known_one_is_a_new_series():
    assert not kinds(rows([1, 2], ["Hamburg"]), rows([3], ["Hamburg", "Homburg"]))


@pytest.mark.parametrize(
    ("freq", "count", "later", "jumps"),
    [
        ("D", 10, [14], False), ("D", 10, [200], True), ("D", 1000, [90], False), ("D", 1000, [366], True),
        ("h", 48, [100], False), ("MS", 60, [13], False), ("MS", 60, [1, 13], True), ("YS", 10, [19], True),
        ("D", 10, range(1, 400), False), ("D", 10, [-7000], True),
    ],
)  # fmt: skip
def test_a_jump_is_judged_by_the_history(freq, count, later, jumps):
    times = pd.date_range("2000-01-01", periods=count, freq=freq)
    assert kinds(rows(times), rows([times[-1] + k * times.freq for k in later]), "add") == ["jump"] * jumps


def test_in_memory_a_hazard_is_a_warning():
    history = SHOPS.fit(rows(DAYS[:10]))._history
    assert guarded(history, rows(DAYS[:10]), "skip") is None
    with pytest.warns(dhm.DataWarning, match="'ALDER' is new"):
        assert guarded(history, rows(DAYS[10:], ["ALDER"]), "skip")[0].periods == 12


def test_strict_makes_a_warning_stop_any_command_and_the_advice_works_as_typed(run):
    coded = HEADER + TODAY.replace("112", "-9999")
    status, changed, said = run("update fit.dhm new.csv --strict", coded)
    assert (status, changed) == (1, False) and "give --missing -9999." in said
    with pytest.warns(dhm.DataWarning):
        new = dhm.read_table("new.csv", model=SHOPS)
    with pytest.raises(dhm.DataError, match="-9999.*strict=True"):
        dhm.storage.update("fit.dhm", new, strict=True)
    assert run("update fit.dhm new.csv --strict --missing -9999", coded)[:2] == (0, True)
    longer = Path("history.csv").read_text() + coded.removeprefix(HEADER)
    assert run("fit model.toml new.csv -o fit.dhm --strict", longer)[:2] == (1, False)
    assert run("forecast new.csv --response y --time t --series shop --steps 1 --strict -o out.csv", longer)[0] == 1
    assert not Path("out.csv").exists()
    assert run("fit model.toml new.csv -o fit.dhm --strict --read-as -=0", longer.replace("-9999", "-"))[:2] == (
        0,
        True,
    )


def test_a_dry_run_says_what_would_change(run):
    status, changed, said = run("update fit.dhm new.csv --dry-run")
    assert (status, changed) == (0, False) and "would have 2 series up to 2024-03-11" in said
    assert run("update fit.dhm history.csv --dry-run")[:2] == (1, False)


@pytest.mark.parametrize("slim", ["", "--slim"])
def test_an_overlapping_or_repeated_export_is_skipped(run, slim):
    run(f"fit model.toml history.csv -o fit.dhm {slim}")
    expected, window = dhm.load("fit.dhm").update(rows(DAYS[10:])), rows(DAYS[5:]).to_csv(index=False)
    for changes in (True, False):
        assert run("update fit.dhm new.csv --late skip --strict", window)[:2] == (0, changes)
    np.testing.assert_allclose(*(fit.forecast(1).to_frame().sd for fit in (dhm.load("fit.dhm"), expected)))
    status, changed, said = run("update fit.dhm new.csv --late skip", window.replace("12,007,110", "12,007,120"))
    assert (status, changed) == (0, False) and "Line 15 is for shop '007'" in said
    assert run("update fit.dhm new.csv --late skip -o copy.dhm", window)[0] == 0 and Path("copy.dhm").exists()


def test_a_fit_recalls_what_was_inferred_and_how_transactions_were_summed(run):
    first = "t\tshop\ty\n29/03/2024 9:00\ta\t1.204,5\n31/03/2024 9:00\ta\t2\n31/03/2024 9:30\tb\t3\n"
    run("fit model.toml new.csv -o fit.dhm --sum-by D", first)
    run("update fit.dhm new.csv", "t\tshop\ty\n01/04/2024 9:00\ta\t1.215\n01/04/2024 9:10\ta\t5\n")
    assert dhm.load("fit.dhm").one_step().actual.tolist() == [1204.5, 0, 2, 3, 1220, 0]


def test_transactions_are_forecast_in_one_step(run):
    orders = rows([day + pd.Timedelta(hours=hour, seconds=day.day) for day in DAYS for hour in (9, 15)])
    line = "forecast new.csv --response y --time t --series shop --sum-by D --steps 1 -o out.csv"
    assert run(line, orders.to_csv(index=False))[0] == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], 220, rtol=0.02)


def test_financial_years_are_written_as_they_were_read(run):
    run("fit model.toml new.csv -o fit.dhm", rows(["2009-10", "2010-11"]).to_csv(index=False))
    run("update fit.dhm new.csv", rows(["2011-12"]).to_csv(index=False))
    assert "\n2012-13,007," in run("forecast fit.dhm --steps 1")[2]


def test_a_key_of_very_many_parts_is_refused_before_it_is_parsed(run):
    Path("deep.toml").write_text("a" + ' . "a".b' * 25_000 + " = 1")
    assert "dotted parts" in run("fit deep.toml history.csv -o fit.dhm")[2]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_log_changes_no_status(run, monkeypatch):
    for expected in ((0, True), (1, False)):
        with open("/dev/full", "w") as log, monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", log)
            assert run("update fit.dhm new.csv")[:2] == expected


def test_an_interrupt_after_the_file_is_replaced_is_no_failure(run, monkeypatch):
    def interrupted(*paths, replace=os.replace):
        replace(*paths)
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    assert run("update fit.dhm new.csv")[:2] == (0, True)
