"""Small models with known variances, and tables read for them from text."""

import io

import dhm
from dhm.data.files import write_table
from dhm.data.files.origin import origin_of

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
    rows = read(text, model, **options)
    return model.fit(rows)._with(reading=dict(origin_of(rows)))


def times(frame):
    return write_table(frame.iloc[:, :1]).split()[1:]
