import dataclasses
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm import cli
from dhm.cli import arguments, examples
from dhm.data.files.options import Options
from tests.saved import DATA, FIRST, LEVEL, NOISE, OWN, Case

MODEL = """
response = "y"
time = "month"
series = "site"
family = { kind = "Gaussian", sd = 1.0 }
terms = [
  { kind = "Level", sd = 0.3 },
  { kind = "Level", by = "site", sd = 0.1, spread = 1.0 },
  { kind = "Intercept", by = "region", spread = 1.0 },
]
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(MODEL)
    DATA[DATA.t < FIRST].to_csv("history.csv", index=False)
    DATA[DATA.t == FIRST].to_csv("today.csv", index=False)

    def command(line, status=0):
        try:
            cli.main(shlex.split(line))
            found = 0
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        assert not status or (not out and len(err.splitlines()) == 1), err
        return err if status else out

    command("fit model.toml history.csv -o fit.dhm")
    return command


def table(text):
    return pd.read_csv(io.StringIO(text), dtype={"site": str}, keep_default_na=False)


def test_the_everyday_job_gives_the_librarys_numbers(run):
    assert run("update fit.dhm today.csv") == ""
    model = Case([LEVEL, OWN, dhm.Intercept(by="region", spread=1.0)]).model
    forecast = model.fit(DATA[DATA.t < FIRST]).update(DATA[DATA.t == FIRST]).forecast(2)
    found = table(run("forecast fit.dhm --steps 2 --interval 0.5"))
    assert found.month[:2].tolist() == ["2021-02", "2021-03"]
    assert set(found.site) == {"007", "NA", "'=b", "d", "e"}
    np.testing.assert_allclose(found.upper, forecast.to_frame(0.5).upper)
    for flag, by in (("--by region", "region"), ("--total", None)):
        assert run(f"forecast fit.dhm --steps 2 {flag} -o sums.csv") == ""
        np.testing.assert_allclose(pd.read_csv("sums.csv").sd, forecast.aggregate(by).to_frame().sd)
    assert "5 series" in run("summary fit.dhm")
    assert table(run("summary fit.dhm --csv")).parameter[0] == "level.sd"


@pytest.mark.parametrize(
    "lines",
    [
        'terms = [{ kind = "Intercept" }, { kind = "Factor", dynamics = { kind = "Level" } }]',
        'terms = [{ kind = "Level" }]\nfamily = { kind = "Gaussian", discount = 0.9 }',
        'terms = [{ kind = "Level" }]\nfamily = { kind = "Gaussian", known_sd = "k" }',
        'terms = [{ kind = "Level" }]\nfamily = { kind = "Censored", lower = -9 }',
        'terms = [{ kind = "Level" }, { kind = "AR", by = "s" }]\nfreq = "irregular"\ntime_unit = 1',
    ],
)
def test_the_job_runs_with_factors_changing_noise_bounds_and_fractional_times(lines, run):
    t, s = np.indices((20, 4)).reshape(2, -1)
    y = np.random.default_rng(0).normal(size=t.size) + s * np.sin(t)
    data = pd.DataFrame({"t": t + s / 8 if "irregular" in lines else t, "s": s, "y": y, "k": 0.2})
    Path("new.toml").write_text(f'response = "y"\ntime = "t"\nseries = "s"\n{lines}')
    data[t < 19].to_csv("past.csv", index=False)
    data[t == 19].to_csv("last.csv", index=False)
    run("fit new.toml past.csv -o new.dhm --method map")
    run("update new.dhm last.csv")
    found = pd.read_csv(io.StringIO(run("forecast new.dhm --steps 2")))
    np.testing.assert_allclose(found["mean"], dhm.load("new.dhm").forecast(2).to_frame()["mean"])
    assert found.t.min() == data.t.max() + 1


def test_a_backtest_gives_averages_or_every_row(run):
    scores = table(run("backtest model.toml history.csv --horizon 2 --origins 2 --by kind --total"))
    assert len(scores) == 6 and list(scores)[:3] == ["level", "horizon", "crps"]
    rows = table(run("backtest model.toml history.csv --horizon 1 --origins 2020-09,2020-10 --details"))
    assert set(rows.origin) == {"2020-09", "2020-10"}


def test_a_backtest_ranks_models_that_read_different_columns(run):
    Path("other.toml").write_text(
        'kind = "auto"\nresponse = "y"\ntime = "month"\nseries = "site"\ncovariates = "height"'
    )
    common = "history.csv --horizon 1 --origins 5 --quantiles 0.9"
    found = table(run(f"backtest model.toml {common} --versus other.toml --score pinball_0.9")).set_index("model")
    for name in ("model.toml", "other.toml"):
        assert found.loss[name] == pytest.approx(table(run(f"backtest {name} {common}"))["pinball_0.9"][0])


def test_reading_options_come_from_toml_or_flags_and_are_recalled(run, monkeypatch):
    expected = run("update fit.dhm today.csv -o next.dhm") + run("forecast next.dhm --steps 1")
    odd = DATA.rename(columns={"y": "Umsatz", "site": " SITE "})
    gap = odd[odd.t == 5][:1].assign(month=pd.Period("2020-02"), Umsatz=-99.0, **{" SITE ": "NA"})
    pd.concat([odd[odd.t < FIRST], gap]).to_csv("odd.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    Path("odd.toml").write_text(MODEL + '[read]\nrename = { Umsatz = "y" }\n[fit]\nmethod = "exact"')
    run("fit odd.toml odd.csv -o odd.dhm --missing -99 --slim")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(odd[odd.t == FIRST].to_csv().encode())))
    run("update odd.dhm -")
    pd.testing.assert_frame_equal(table(run("forecast odd.dhm --steps 1")), table(expected))
    assert dhm.load("odd.dhm").slim
    DATA.drop(columns="y").to_csv("bare.csv")
    assert "recalls the options rename, missing" in run("update odd.dhm bare.csv", 1)


def test_every_reading_option_has_a_flag():
    from_the_model = {"time", "columns", "optional", "purpose", "notes", "found"}
    assert {field.name for field in dataclasses.fields(Options)} - from_the_model == {"dayfirst", *arguments.READING}


def test_future_covariates_come_from_a_file(run):
    Path("price.toml").write_text(MODEL.replace("\n]", '{ kind = "Regression", columns = "price" }]'))
    run("fit price.toml history.csv -o price.dhm")
    assert "Pass --future, a file" in run("forecast price.dhm --steps 1", 1)
    Path("future.csv").write_text("Month,Price\nJan 2021,2\n")
    expected = dhm.load("price.dhm").forecast(1, pd.DataFrame({"month": ["2021-01"], "price": 2.0})).to_frame()
    np.testing.assert_allclose(
        *(f["mean"].to_numpy() for f in (table(run("forecast price.dhm --steps 1 --future future.csv")), expected))
    )


def _daily():
    days = pd.date_range("2025-02-01", "2025-04-02")
    rows = pd.DataFrame({"day": days, "shop": 1, "y": np.sin(np.arange(days.size))})
    return dhm.Model("y", [LEVEL], time="day", series="shop", family=NOISE), rows


@pytest.mark.parametrize("late", ["add", "replace"])
def test_following_on_does_not_settle_an_ambiguous_date_that_may_be_late(late):
    (model, rows), new = _daily(), pd.DataFrame({"day": ["03/04/2025"], "shop": 2, "y": 1.0})
    assert "to 2025-04-03" in repr(model.fit(rows).update(new))
    with pytest.raises(dhm.DataError, match="dayfirst"):
        model.fit(rows).update(new, late=late)
    spelt = model.fit(rows.assign(day=rows.day.dt.strftime("%m/%d/%Y")))
    assert spelt.update(new, late=late).one_step().day.iloc[-1] == "03/04/2025"


def test_a_fit_made_in_python_gets_iso_dates_and_keeps_its_whole_labels(run):
    model, rows = _daily()
    Path("new.csv").write_text("day,shop,y\n03/04/2025,2,1\n")
    model.fit(rows).save("daily.dhm")
    assert "--dayfirst or --monthfirst." in run("update daily.dhm new.csv --late add", 1)
    model.fit(rows.assign(day=rows.day.dt.strftime("%d/%m/%Y"))).save("daily.dhm")
    run("update daily.dhm new.csv")
    assert run("forecast daily.dhm --steps 1").splitlines()[2].startswith("2025-04-04,2,")


@pytest.mark.parametrize("late", ["", "--late add", "--late replace"])
def test_the_same_file_twice_is_refused_and_changes_nothing(run, late):
    run(f"update fit.dhm today.csv {late}")
    before = Path("fit.dhm").read_bytes()
    assert "already taken in" in run(f"update fit.dhm today.csv {late}", 1)
    assert Path("fit.dhm").read_bytes() == before


def test_a_mistake_gives_one_line_and_a_status(run):
    Path("key.toml").write_text(MODEL.replace("spread", "spred"))
    Path("table.toml").write_text(MODEL + "[read]\ndayfrist = true")
    Path("loose.toml").write_text("seed = 1\n" + MODEL)
    DATA[DATA.t == 3].assign(y=0.0).to_csv("late.csv")
    for line, status, message in (
        ("forcast fit.dhm", 2, "Did you mean forecast"),
        ("forecast fit.dhm --stesp 2", 2, "Did you mean --steps"),
        ("forecast fit.dhm --steps 0", 2, "at least 1"),
        ("forecast fit.dhm --steps 99999999999", 1, "GB"),
        ("forecast fit.dhm --steps 1 --by regoin", 1, "Did you mean 'region'"),
        ("forecast fit.dhm --steps 1 -o fit.dhm", 1, "would overwrite"),
        ("forecast none.dhm --steps 1", 1, "none.dhm: No such file"),
        ("summary history.csv", 1, "not a saved fit"),
        ("update fit.dhm late.csv", 1, "Pass --late add for"),
        ("update fit.dhm none.csv", 1, "none.csv"),
        ("update fit.dhm today.csv --decimal x", 1, "decimal"),
        ("fit key.toml history.csv -o new.dhm", 1, r"key.toml: In terms\[2\].*Did you mean 'spread'"),
        ("fit table.toml history.csv -o new.dhm", 1, "Did you mean 'dayfirst'"),
        ("fit loose.toml history.csv -o new.dhm", 1, r"seed belongs in the table \[fit\]"),
        ("fit history.csv model.toml -o new.dhm", 1, "history.csv is not valid TOML"),
        ("fit model.toml history.csv -o history.csv", 1, "would overwrite"),
        ("fit model.toml history.csv -o nowhere/new.dhm", 1, "nowhere/new.dhm: No such"),
        ("fit model.toml history.csv -o new.dhm --seed -1", 1, "seed"),
    ):
        assert re.search(message, run(line, status)), line
    assert not [name for name in os.listdir() if name.startswith((".", "new"))]


def test_warnings_go_to_standard_error_even_when_quiet(run, capsys):
    DATA[DATA.t < FIRST].assign(y=DATA.y.mask(DATA.t == 2, -9999)).to_csv("coded.csv")
    cli.main(["fit", "model.toml", "coded.csv", "-o", "fit.dhm", "--quiet"])
    out, err = capsys.readouterr()
    assert not out and re.fullmatch(r"dhm: warning: .*-9999.*--missing.*\n", err)


def test_an_interrupt_is_one_line(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(dhm.Fit, "update", interrupt)
    assert run("update fit.dhm today.csv", 130) == "dhm: interrupted.\n"


def test_labels_stay_text_in_notebooks_and_plots():
    import matplotlib.pyplot as plt

    label = r"<script>$\bad{$"
    rows = DATA.assign(site=DATA.site.replace("d", label)).rename(columns={"y": label + "y"})
    model = dhm.Model(label + "y", [dhm.Level(name=label), OWN], time="month", series="site", family=NOISE)
    fit = model.fit(rows, "map")
    for html in (fit._repr_html_(), fit.forecast(1)._repr_html_()):
        assert "<script>" not in html and "&lt;script&gt;" in html
    for figure in (fit.forecast(1).plot([label]), fit.plot()):
        figure.draw_without_rendering()  # as mathematics, the label could not be drawn
        plt.close(figure)


def test_every_example_in_the_help_parses():
    lines = [line for text in examples.EXAMPLES.values() for line in text.splitlines() if line.startswith("  dhm ")]
    for line in (line for line in lines if "--help" not in line):
        arguments.parse(line.partition(" >")[0].split()[1:])


def python(*words, **options):
    root = {"PYTHONPATH": str(Path(dhm.__file__).parents[1])}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": os.environ | root} | options
    return subprocess.run([sys.executable, *words], text=True, timeout=300, **options)


def test_help_imports_nothing_slow():
    done = python("-X", "importtime", "-m", "dhm", "fit", "--help")
    assert "examples:" in done.stdout and not re.search("numpy|pandas|numba|scipy", done.stderr)


def test_the_lazy_package_has_all_that_an_eager_one_would():
    code = (
        "import dhm; assert {'Model', 'priors', 'errors'} <= set(dir(dhm)); "
        "dhm.errors.DataError, dhm.priors.Normal, dhm.model.Model, dhm.results.fit.Fit, dhm.data.files.write_table; "
        "from dhm import *; assert callable(backtest) and not hasattr(dhm, 'nothing')"
    )
    assert python("-c", code).stderr == ""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
def test_a_closed_pipe_is_one_line(run):
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "dhm", "summary", "fit.dhm", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "dhm: the output was closed before all of it was written.\n")


FIT = (
    "import dhm, pandas as pd; rows = pd.DataFrame({'t': range(3), 'y': [1.0, 3, 2]}); "
    "print(dhm.Model('y', [dhm.Level(sd=1.0)], time='t', family=dhm.families.Gaussian(sd=1.0)).fit(rows).loglik)"
)


def test_a_read_only_install_with_no_home_fits_and_a_second_process_compiles_nothing(tmp_path):
    exec(FIT)
    second = python("-c", FIT)
    assert second.stderr == ""
    shutil.copytree(Path(dhm.__file__).parent, tmp_path / "dhm", ignore=shutil.ignore_patterns("__pycache__"))
    # A file where each cache's folder would go stops even a user whom permissions do not.
    for blocked in (tmp_path / "home", *(each.with_name("__pycache__") for each in tmp_path.rglob("__init__.py"))):
        blocked.touch()
    env = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_"))}
    env |= {"PYTHONPATH": str(tmp_path), "HOME": str(tmp_path / "home"), "NUMBA_OPT": "0"}
    before = set(tmp_path.rglob("*"))
    done = python("-c", FIT, env=env, cwd=tmp_path)
    assert float(done.stdout) == pytest.approx(float(second.stdout))
    assert "compiling" in done.stderr and set(tmp_path.rglob("*")) == before


def test_response_in_by_is_a_column_of_the_file_only_if_there_is_one_response(run):
    several = MODEL.replace('"y"', '["y", "z"]').replace("terms", "scale = { SCALE }\nterms")
    Path("two.toml").write_text(several.replace("SCALE", 'kind = "InverseWishart", df = 4, scale = [[1, 0], [0, 1]]'))
    scores = table(run("backtest two.toml history.csv --horizon 1 --origins 1 --by region,response --details"))
    assert set(scores.response) == {"y", "z"}
    DATA[DATA.t == FIRST].query("site != 'e'").rename(columns={"kind": "response"}).to_csv("next.csv", index=False)
    assert set(table(run("forecast fit.dhm --steps 1 --future next.csv --by response")).response) == {"p", "q"}
