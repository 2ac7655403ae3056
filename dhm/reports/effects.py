"""What some of a model's terms add to its predictor at some rows, with their joint uncertainty."""

import numpy as np
import pandas as pd

from dhm.arguments import tails
from dhm.columns import Derived, Fourier
from dhm.data.frames import Field
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.errors import ModelError
from dhm.inference.posterior import Posterior
from dhm.inference.sample import systematic
from dhm.predict.marginals.mixture import Mixture
from dhm.predict.signals import SignalPredictor
from dhm.predict.states import mixed
from dhm.reports.summary import COLUMNS
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import require_memory, serial_blas
from dhm.spec import ModelSpec
from dhm.statespace.system.equations import Rows

CYCLE_DRAWS = 1000


def columns_of(spec: ModelSpec, terms: list[int]) -> set[str]:
    """The columns of the frame that some terms read."""
    own = [spec.terms[i] for i in terms]
    inputs = [column for term in own for column in (*term.inputs, term.times, *term.groups) if column is not None]
    return {name for column in inputs for name in (column.sources if isinstance(column, Derived) else [column])}


def channels_of(history: History, terms: list[int]) -> Index:
    """Which of the design's channels carry these terms, and no others."""
    design, labels = history.design, [term.label for term in history.schema.spec.all_terms]
    carried = np.zeros((len(labels), len(design.channels)), bool)
    for i, (block, at) in design.places.items():
        carried[i, slice(*design.layout.channels[block : block + 2])] = design.layout.F[block][:, at].any(axis=1)
    own = np.asarray(carried[terms].any(axis=0))
    if tangled := [label for i, label in enumerate(labels) if i not in terms and (carried[i] & own).any()]:
        raise ModelError(f"The fit has these terms only in a sum with {tangled[0]!r}. Add it to the list.")
    return own


def predictor(posterior: Posterior, schema: Schema, rows: Rows, fed: str) -> SignalPredictor:
    """About one of the family's parameters, for each response of each row."""
    spec, n = schema.spec, rows.t.size
    q, chosen = len(spec.responses), np.array([name == fed for name in spec.fed], float)
    mix = np.tile(np.kron(np.eye(q), chosen), (n, 1))
    return SignalPredictor(posterior, schema, rows, np.arange(n).repeat(q), mix, np.arange(n * q), "smoothed")


def fed_by(spec: ModelSpec, terms: list[int]) -> str:
    """The first of the family's parameters that all these terms feed."""
    for name in spec.fed:
        if all(name in spec.feeds(spec.terms[i]) for i in terms):
            return str(name)
    raise ModelError("These terms feed different parameters of the family, so they have no sum. Map them one by one.")


def read_rows(history: History, frame: pd.DataFrame) -> tuple[Schema, Records, Rows]:
    """A frame as the design reads it, with the schema that has any new groups."""
    schema, records = history.schema.read(frame, (history.first, history.last), response=False)
    if (early := records.period < history.first).any():
        first = schema.calendar.name(history.first)
        raise Field(frame, schema.spec.time).fault(early, f"before the model starts, at {first}. Give a later time.")
    history.require_room(int(records.period.max()))
    return schema, records, history.design.rows(schema, records, history.first)


@serial_blas()
def effect(posterior: Posterior, terms: list[int], frame: pd.DataFrame) -> Mixture:
    """The sum of some terms, on the model's scale, for each response of each row."""
    schema, records, rows = read_rows(posterior.history, frame)
    x = np.where(channels_of(posterior.history, terms), rows.x, 0.0)
    if np.isnan(x).any():
        raise ModelError("A term on a lag cannot be mapped apart from the rest. Leave it out, or give no term.")
    if records.period.max() > posterior.history.last + 1 and any(schema.spec.terms[i]._releases for i in terms):
        raise ModelError("Beyond the next period, a term that releases depends on values not yet seen. Map the whole.")
    asked = predictor(posterior, schema, rows._replace(x=x), fed_by(schema.spec, terms))
    return mixed(posterior, asked.count, "smoothed", asked.moments)[0]


def cycle_terms(spec: ModelSpec, name: str) -> tuple[list[int], Fourier]:
    """The terms on a `fourier` column that are named `name` or `name[...]`, and that column."""
    found = {
        i: column
        for i, term in enumerate(spec.terms)
        for column in term.inputs
        if isinstance(column, Fourier) and column.period > 2 and name in (term.label, term.label.partition("[")[0])
    }
    if len({column.period for column in found.values()}) != 1:
        raise ModelError(f"An amplitude or a phase needs a regression on dhm.fourier, of one period, named {name!r}.")
    return list(found), next(iter(found.values()))


@serial_blas()
def harmonic(posterior: Posterior, terms: list[int], wave: Fourier, frame: pd.DataFrame) -> Array:
    """Draws (draws, rows x responses) of a + ib, for the terms' first harmonic a cos + b sin."""
    history, pair = posterior.history, set(wave.names[:2])
    schema, records, rows = read_rows(history, frame)
    own, features, loadings = channels_of(history, terms), schema.features(records), []
    # The variances of a, b and a + b give the covariance of a and b.
    for weights in ((1.0, 0.0), (0.0, 1.0), (1.0, 1.0)):
        features |= {name: np.full(records.size, w) for name, w in zip(wave.names, weights, strict=False)}
        loadings.append(x := np.zeros_like(rows.x))
        for c in np.flatnonzero(own):
            if pair & set(names := history.design.channels[c]):
                x[:, c] = np.prod([features[name] for name in names], axis=0)
    thrice = rows.take(np.tile(np.arange(records.size), 3))._replace(x=np.vstack(loadings))
    asked = predictor(posterior, schema, thrice, fed_by(schema.spec, terms))
    require_memory(30.0 * CYCLE_DRAWS * asked.count, f"A cycle at {records.size:,} places", "Use fewer.")
    moments = mixed(posterior, asked.count, "smoothed", asked.moments)[0]
    (a, b, _), (sa, sb, both) = (np.split(each, 3, axis=1) for each in (moments.location, moments.scale))
    rho = np.clip((both**2 - sa**2 - sb**2) / np.maximum(2 * sa * sb, 1e-300), -1, 1)
    rng, at = np.random.default_rng(0), systematic(moments.weights, CYCLE_DRAWS // 2).repeat(2)
    # The same draws serve every place, so that their error does not speckle the map.
    z = rng.standard_normal((2, CYCLE_DRAWS // 2, 1))
    z *= 1.0 if moments.df is None else np.sqrt(moments.df[0] / rng.chisquare(moments.df[0], z.shape[1:]))
    u, v = np.stack([z, -z], axis=2).reshape(2, CYCLE_DRAWS, 1)
    return a[at] + sa[at] * u + 1j * (b[at] + sb[at] * (rho[at] * u + np.sqrt(1 - rho[at] ** 2) * v))


def amplitude(draws: Array, interval: float) -> dict[str, Array]:
    """The columns of a summary."""
    size = np.abs(draws)
    found = size.mean(axis=0), size.std(axis=0), *np.quantile(size, tails(interval), axis=0)
    return dict(zip(COLUMNS, found, strict=True))


def phase(draws: Array, period: float, first: float, low: float, interval: float) -> dict[str, Array]:
    """When the cycle peaks, on a clock that reads `first` in period 0 and runs from `low` for one `period`.

    The mean is the circular one. The sd and the interval are measured from it, so the interval may pass an end.
    """
    turn, centre = period / (2 * np.pi), np.angle(np.exp(1j * np.angle(draws)).mean(axis=0))
    away = turn * np.angle(draws * np.exp(-1j * centre))
    mean = (turn * centre - 1 + first - low) % period + low  # the waves count period 0 as 1
    found = mean, np.sqrt((away**2).mean(axis=0)), *(mean + np.quantile(away, tails(interval), axis=0))
    return dict(zip(COLUMNS, found, strict=True))
