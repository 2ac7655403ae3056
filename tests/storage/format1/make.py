"""Wrote the files of format 1 beside it, with `python -m tests.storage.format1.make`.

They stand for files in users' hands, so it never overwrites one. A new format gets a new folder.
"""

import warnings
import zipfile
from pathlib import Path

import dhm
from tests.saved import CASES, FIRST

HERE = Path(__file__).parent
WHOLE = ["one state", "panel", "three keys", "pooled noise", "columns", "lags", "responses", "gappy responses"]
WHOLE += ["matern", "default mesh", "neighbours", "correlated noise", "release", "gev"]
UNTOUCHED, SLIM = ["poisson paths", "lattice"], ["panel", "negative binomial"]


def results(fit, rows):
    """The next period's forecast, before and after an update. It draws no random numbers."""
    frames = [each.forecast(1).to_frame() for each in (fit, fit.update(rows, learn=False))]
    return frames[0].join(frames[1].add_suffix("_updated"))


def pack(path):
    """Only to keep the repository small."""
    with zipfile.ZipFile(path) as file:
        members = {member: file.read(member) for member in file.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for member, data in members.items():
            file.writestr(member, data)


def write(name, slim):
    case, path = CASES[name], HERE / f"{name.replace(' ', '-')}{'-slim' * slim}.dhm"
    if path.exists():
        return
    fit = case.fit() if name in UNTOUCHED else case.fit().update(case.rows(FIRST, FIRST + 1), learn=False)
    fit = fit.add_break("level[region,kind,site]", "2021-03") if name == "three keys" else fit
    fit.save(path, slim=slim)
    pack(path)
    rows = case.rows(FIRST + 1, FIRST + 2)
    rows.to_csv(path.with_suffix(".rows.csv"), index=False)
    results(dhm.load(path) if slim else fit, rows).to_csv(path.with_suffix(".expected.csv"), index=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dhm.InferenceWarning)
    for own in (*WHOLE, *UNTOUCHED):
        write(own, False)
    for own in SLIM:
        write(own, True)
