"""Sales that stock has capped: under `auto`, in files, and on the command line."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm import cli

DAY, SHOP = np.indices((200, 12)).reshape(2, -1)
RNG = np.random.default_rng(0)
DEMAND, STOCK = RNG.negative_binomial(10, 10 / 40, DAY.size), RNG.integers(25, 58, DAY.size)
DATA = pd.DataFrame({"t": DAY, "shop": SHOP, "sales": np.minimum(DEMAND, STOCK), "out": DEMAND >= STOCK})
MODEL = dhm.models.auto("sales", time="t", series="shop", periods=(), horizon=7, stockouts="out")


def mean_of(fit):
    return fit.forecast(7).to_frame()["mean"].mean()


def test_auto_recovers_demand_and_its_spread():
    fit = MODEL.fit(DATA)
    assert DATA.out.mean() > 0.18 and DATA.sales.mean() < 0.95 * 30
    assert mean_of(fit) == pytest.approx(30, rel=0.03)
    assert fit.forecast(7).to_frame().sd.mean() == pytest.approx(DEMAND.std(), rel=0.1)


def test_a_saved_fit_takes_stockouts_in_its_updates(tmp_path):
    MODEL.fit(DATA[DAY < 100]).save(tmp_path / "fit.dhm")
    fit = dhm.load(tmp_path / "fit.dhm")
    assert fit.model == MODEL
    assert mean_of(fit.update(DATA[DAY >= 100])) == pytest.approx(mean_of(MODEL.fit(DATA)), rel=5e-3)
    empty = DATA[(DAY >= 100) & (DAY < 110)].assign(sales=0, out=True)
    later = fit.update(empty)
    assert mean_of(later) == pytest.approx(mean_of(fit), rel=0.05) and later.monitor(5).empty
    with pytest.raises(dhm.DataError, match="'out'"):
        fit.update(empty.drop(columns="out"))
    with pytest.raises(dhm.DataError, match=r"row 1200.*it is a flag"):
        fit.update(empty.assign(out=2))


def test_stockouts_go_with_covariates_and_in_an_ensemble():
    data = DATA[DAY < 40].assign(price=lambda own: own.t % 3, stock=lambda own: own.sales.where(own.out))
    auto = dhm.models.auto("sales", time="t", series="shop", covariates="price", horizon=2, stockouts="out")
    family = dhm.families.Censored(upper="stock")
    members = {"auto": auto, "own": dhm.Model("sales", [dhm.Intercept()], time="t", series="shop", family=family)}
    fit, plan = (
        dhm.Ensemble(members, horizon=2).fit(data, "map"),
        pd.DataFrame({"t": [40], "price": 1, "stock": np.nan}),
    )
    assert fit.forecast(1, plan).to_frame()["mean"].mean() == pytest.approx(30, rel=0.1)
    with pytest.raises(dhm.ModelError, match="censor=False"):
        fit.forecast(1, plan, censor=False)
    with pytest.raises(dhm.ModelError, match="no other role"):
        dhm.models.auto("sales", time="t", covariates="out", stockouts="out")


def test_a_table_keeps_its_bounds():
    text = "t;lead\n1;<0,5\n2;2,5\n3;> 100\n4;\n5;100+\n"
    found = dhm.read_table(io.StringIO(text), time="t", censored="lead").drop(columns="t")
    nan = np.nan
    assert list(found) == ["lead", "lead_lower", "lead_upper"]
    np.testing.assert_equal(
        found.to_numpy().T, [[0.5, 2.5, 100, nan, 100], [0.5, nan, nan, nan, nan], [nan, nan, 100, nan, 100]]
    )
    with pytest.raises(dhm.DataError, match='censored="lead"'):
        dhm.read_table(io.StringIO("t,lead\n1,<1\n2,3\n"), numbers="lead")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line):
        status, (out, error) = cli.main(line.split()), capsys.readouterr()
        assert not status, error
        return pd.read_csv(io.StringIO(out)) if line.startswith("forecast") else None

    return command


def test_the_command_takes_stockouts(run):
    DATA.to_csv("sales.csv", index=False)
    found = run("forecast sales.csv --response sales --time t --series shop --stockouts out --steps 7")
    assert found["mean"].mean() == pytest.approx(30, rel=0.03)
    DATA[DAY < 30].to_csv("early.csv", index=False)
    DATA[DAY == 30].to_csv("next.csv", index=False)
    Path("model.toml").write_text('kind = "auto"\nresponse = "sales"\ntime = "t"\nseries = "shop"\nstockouts = "out"')
    run("fit model.toml early.csv -o sales.dhm")
    run("update sales.dhm next.csv")
    assert len(run("forecast sales.dhm --steps 1")) == 12


def test_the_command_takes_detection_limits(run):
    Path("lead.csv").write_text("t,lead\n1,<1\n2,2.5\n3,<1\n4,1.5\n5,<2\n6,1.2\n")
    Path("more.csv").write_text("t,lead\n7,<1\n")
    family = '{ kind = "Censored", family = { kind = "Gaussian", sd = 1.0 }, lower = "lead_lower" }'
    Path("model.toml").write_text(
        f'response = "lead"\ntime = "t"\ntransform = "log"\nfamily = {family}\nterms = [{{ kind = "Intercept" }}]'
    )
    run("fit model.toml lead.csv --censored lead --method map -o lead.dhm")
    run("update lead.dhm more.csv")
    assert run("forecast lead.dhm --steps 1 --uncensored")["median"][0] < 1
    Path("plan.csv").write_text("t,lead_lower\n8,1\n")
    assert run("forecast lead.dhm --steps 1 --future plan.csv")["median"][0] == 1
