"""Small models with known variances, and tables read for them from text."""

import io

import dhm
from dhm.data.files import write_table
from dhm.data.files.origin import fit_as_read
from dhm.inference.settings import Settings

NOISE = dhm.families.Gaussian(sd=1.0)
ONE = dhm.Model("y", [dhm.Level(sd=1.0)], time="t", family=NOISE)
SHOPS = dhm.Model(
    "y",
    [dhm.Level(sd=1.0, by="shop", spread=100.0)],
    time="t",
    series="shop",
    family=NOISE,
)


def read(text, model=ONE, **options):
    return dhm.read_table(io.StringIO(text), model=model, **options)


def fitted(text, model=ONE, **options):
    return fit_as_read(model._fit, read(text, model, **options), Settings.read("auto", 0, None, None, None, None, 4))


def times(frame):
    return write_table(frame.iloc[:, :1]).split()[1:]
