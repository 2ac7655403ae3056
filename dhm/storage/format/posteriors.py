"""The saved form of a whole fit: its draws, their weights and their filter states, around all the rest."""

from dataclasses import replace

from dhm.boundary.kinds import LIBRARIES, FrameKind
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.inference.methods import Outcome
from dhm.inference.mode import Mode
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.inference.sample import Paths, Sample
from dhm.inference.settings import METHODS, Settings
from dhm.sampling.convergence import Convergence
from dhm.spec import ModelSpec
from dhm.storage.format.archive import Saved
from dhm.storage.format.description import describe_model
from dhm.storage.format.entry import Entry, packed, real
from dhm.storage.format.histories import arrangement, read_history, write_history
from dhm.storage.format.schemas import read_schema, write_schema
from dhm.storage.format.spaces import read_space, write_space
from dhm.storage.format.states import columns_of, read_states, write_states


def write_posterior(posterior: Posterior) -> dict[str, object]:
    """The document of a saved fit."""
    history = posterior.history
    return {
        "model": describe_model(history.schema.spec.model),
        "schema": write_schema(history.schema),
        "history": write_history(history),
    } | write_inference(posterior, history.design.engine.name != "sparse")


def write_inference(posterior: Posterior, states: bool) -> dict[str, object]:
    """The part of it that is not the model or the data, with or without the filters' states."""
    history, settings, outcome = posterior.history, posterior.settings, posterior.outcome
    return {
        "parameters": write_space(posterior.space, history),
        "settings": write_settings(settings),
        "posterior": {
            "method": outcome.method,
            "warning": outcome.trouble,
            "mode": outcome.mode
            and {
                "x": outcome.mode.point.x,
                # It was measured on the rows of the first fit, which late rows may since have replaced.
                "covariance": None if posterior.sampled else outcome.mode.covariance,
                "cost": real(outcome.mode.cost),
            },
            "sample": _write_sample(outcome.sample),
            "carried": real(posterior.carried),
            "refreshes": posterior.refreshes,
            "frozen": posterior.frozen,
            "revised": posterior.revised,
            "learned": posterior.learned,
        },
        "members": _write_particles(posterior, states),
    }


def read_posterior(document: Entry, spec: ModelSpec) -> Posterior:
    """The inverse of `write_posterior`."""
    history = read_history(document["history"], read_schema(document["schema"], spec))
    # States that another version arranged otherwise are of no use, but the history gives them again.
    return read_inference(document, history, document["history"]["arrangement"].value == arrangement(history.design))


def read_inference(document: Entry, history: History, usable: bool) -> Posterior:
    """The inverse of `write_inference`. Any states that are not `usable` are left."""
    saved = document["posterior"]
    space, settings = read_space(document["parameters"], history), read_settings(document["settings"])
    method, mode = saved["method"].text("exact", "map", "laplace", "gibbs"), None
    if own := saved["mode"]:
        size, needed = len(space.owners), method in ("exact", "map")
        covariance = own["covariance"].floats(size, size) if needed else None
        mode = Mode.restored(own["x"].floats(space.size), covariance, own["cost"].number())
    saved.require(mode is not None or not space.size, "has no mode")
    sample = _read_sample(saved["sample"], space)
    saved.require(not sample.chained or len(sample.x) % settings.chains == 0, "has chains of unequal length")
    posterior = Posterior(
        history,
        space,
        settings,
        Outcome(method, mode, sample, saved["warning"].text() if saved["warning"] else None),
        carried=saved["carried"].number() if saved["carried"] else None,
        refreshes=saved["refreshes"].integer(),
        frozen=saved["frozen"].flag(),
        revised=saved["revised"].integer(),
        learned=saved["learned"].integer() if "learned" in saved else history.periods,
    )
    document.require(usable or (history.dropped is None and sample.paths is None), "has states of another arrangement")
    return replace(posterior, _particles=_read_particles(document["members"], posterior, usable))


def write_settings(settings: Settings) -> dict[str, object]:
    """All but the executor."""
    names = ("method", "seed", "progress", "draws", "warmup", "chains", "sized", "reading")
    frames = {} if settings.frames is None else {"frames": settings.frames._asdict()}
    return {name: getattr(settings, name) for name in names} | frames


def _read_frames(saved: Entry) -> FrameKind:
    types = saved["types"]
    saved.require(isinstance(types.value, dict) and all(types.value.values()), "has types that are not a table")
    found = {name: tuple(part.text() for part in types[name]) for name in types.value}
    return FrameKind(saved["library"].text(*LIBRARIES), found)


def read_settings(saved: Entry) -> Settings:
    """The inverse of `write_settings`."""
    saved.require(isinstance(saved["reading"].value, dict), "has reading options that are not a table")
    return Settings(
        method=saved["method"].text(*METHODS),
        seed=saved["seed"].integer(),
        progress=None if not saved["progress"] else bool(saved["progress"].value),
        executor=None,
        draws=saved["draws"].integer(1, 2**31),
        warmup=saved["warmup"].integer(0, 2**31) if saved["warmup"] else None,
        chains=saved["chains"].integer(1, 2**31),
        sized=saved["sized"].flag(),
        reading=saved["reading"].value,
        frames=_read_frames(saved["frames"]) if "frames" in saved else None,
    )


def _write_sample(sample: Sample) -> dict[str, Saved]:
    convergence, paths = sample.convergence, sample.paths
    return {
        "x": sample.x,
        "log_weights": sample.log_weights,
        "evidence": sample.loglik_terms,
        "convergence": convergence and {"ess": convergence.ess, "rhat": convergence.rhat},
        "pareto_k": real(sample.pareto_k),
        "log_evidence": real(sample.log_evidence),
        "chained": sample.chained,
        "heavy_tailed": sample.heavy_tailed,
        "paths": paths and {"points": paths.at, "blocks": list(map(packed, zip(*paths.states, strict=True)))},
    }


def _read_sample(saved: Entry, space: ParameterSpace) -> Sample:
    x, convergence = saved["x"].floats(range(1, 2**31), space.size), None
    if own := saved["convergence"]:
        convergence = Convergence(ess := own["ess"].floats(None), own["rhat"].floats(ess.size))
    return Sample(
        x=x,
        log_weights=saved["log_weights"].floats(len(x)),
        loglik_terms=saved["evidence"].floats(len(x), (3, 2 + columns_of(space.history) ** 2)),
        convergence=convergence,
        pareto_k=saved["pareto_k"].number() if saved["pareto_k"] else None,
        log_evidence=saved["log_evidence"].number(),
        chained=saved["chained"].flag(),
        heavy_tailed=saved["heavy_tailed"].flag(),
        paths=_read_paths(saved["paths"], space.history, len(x)) if saved["paths"] else None,
    )


def _read_paths(saved: Entry, history: History, points: int) -> Paths:
    at, periods = saved["points"].indices(range(1, 2**31), below=points, dtype=int), history.periods
    blocks = [
        own.unpacked([((1, periods, periods + 1), n_units, F.shape[1])] * at.size)
        for own, n_units, F in zip(saved["blocks"], history.n_units, history.design.layout.F, strict=True)
    ]
    return Paths(at, list(map(list, zip(*blocks, strict=True))))


def _write_particles(posterior: Posterior, kept: bool) -> dict[str, Saved]:
    # Another thread may be adding particles and states as it forecasts.
    particles = sorted(posterior._particles.copy().items())
    states = {point: state for point, particle in particles if (state := particle._state) is not None and kept}
    return {
        "points": [point for point, _ in particles],
        "seeds": [particle.seed for _, particle in particles],
        "filtered": list(states),
        "states": write_states(list(states.values()), posterior.history) if states else None,
    }


def _read_particles(saved: Entry, posterior: Posterior, usable: bool) -> dict[int, Particle]:
    history, x, particles = posterior.history, posterior.outcome.sample.x, {}
    for own, seed in zip(saved["points"], saved["seeds"], strict=True):
        point, stream = own.integer(-1, len(x)), tuple(part.integer() for part in seed) if seed else None
        particles[point] = Particle(posterior.space, posterior.modal.x if point < 0 else x[point], stream)
    filtered = [particles[own.integer(-1)] for own in saved["filtered"]] if usable else []
    if history.dropped is not None:
        saved.require(len(set(filtered)) == len(x) + posterior.sampled, "lacks some of a slim fit's states")
    if filtered:
        for particle, state in zip(filtered, read_states(saved["states"], filtered, history), strict=True):
            particle._state = state
    return particles
