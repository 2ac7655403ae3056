"""The saved form of the hyperparameters' meaning: their priors, and all else that was scaled to the first fit."""

import copy
from typing import Any

import numpy as np

from dhm.design.history import History
from dhm.design.observation.approximated import ApproximatedValues
from dhm.design.parameter_space import Break, ParameterSpace
from dhm.design.pooling import GroupScales
from dhm.parameters import Covariance, Known, Scalar, Shape
from dhm.runtime.jit import Array
from dhm.space import SPDE, Mesh
from dhm.space.base import Kernel, Structure
from dhm.space.cellwise import Normals
from dhm.space.mrf import Dependence
from dhm.space.spde import MeshKernel
from dhm.storage.format.archive import Saved
from dhm.storage.format.description import build_prior, describe
from dhm.storage.format.entry import Entry, real
from dhm.storage.format.histories import FURTHEST, read_records, write_records
from dhm.storage.format.subclasses import is_users, unsavable
from dhm.terms.dynamics import Dynamics, PriorScales

_FORMS: dict[type, str] = {
    Known: "known",
    Scalar: "scalar",
    Covariance: "covariance",
    Shape: "shape",
    Dependence: "dependence",
    Normals: "normals",
}
# Two kernels are compared on the covariances of every unit with this many.
_COMPARED = 20


def write_space(space: ParameterSpace, history: History) -> dict[str, object]:
    """Everything but the history."""
    likelihood, pool = space.likelihood, space.pool
    return {
        "terms": [_write_term(dynamics, history) for dynamics in space.dynamics],
        "noise": list(map(_write_parameter, space.noise)),
        "scale": space.scale and _write_parameter(space.scale),
        "coordinates": _coordinates(space),
        "pool": pool and {"counts": pool.counts, "trades": pool.trades},
        "family": likelihood
        and {
            "constants": [{name: own.name for name, own in each.items()} for each in likelihood.constants],
            "typical": [{name: real(value) for name, value in each.items()} for each in likelihood.typical],
            "reference": write_records(likelihood.reference),
        },
        "breaks": [
            {"term": each.term, "period": each.period, "copies": each.units, "variance": each.variance}
            for each in space.breaks
        ],
    }


def read_space(saved: Entry, history: History) -> ParameterSpace:
    """The inverse of `write_space`."""
    spec, pool = history.schema.spec, None
    dynamics = tuple(_read_term(own, history, i) for i, own in enumerate(saved["terms"].each(len(spec.all_terms))))
    noise = tuple(map(_read_parameter, saved["noise"]))
    if history.design.noise is not None:
        pool = GroupScales(
            saved["pool"]["counts"].floats(range(1, history.classes + 1)), saved["pool"]["trades"].flag()
        )
    scaled = spec.scale is not None or len(spec.responses) > 1
    space = ParameterSpace(
        history,
        dynamics,
        noise,
        _read_parameter(saved["scale"]) if scaled else None,
        None if spec.gaussian else _read_likelihood(saved["family"], history, noise),
        pool,
        tuple(_read_break(own, history) for own in saved["breaks"]),
    )
    saved.require(saved["coordinates"].value == _coordinates(space), "has coordinates that are not the model's")
    return space


def _coordinates(space: ParameterSpace) -> list[list[Saved]]:
    return [[name, at.stop - at.start] for name, at in space.places.items()]


def _write_parameter(parameter: Known) -> dict[str, Saved]:
    if type(parameter) not in _FORMS:
        raise unsavable(parameter, "is not one of dhm's own kinds of parameter", "Use one from dhm.parameters")
    given = None if parameter.given is None else describe(parameter.given)
    saved: dict[str, Saved] = {"name": parameter.name, "form": _FORMS[type(parameter)], "given": given}
    if isinstance(parameter, Scalar):
        saved |= {"lowest": real(parameter.lowest), "highest": real(parameter.highest), "squared": parameter.squared}
    if isinstance(parameter, Scalar | Covariance):
        saved["guess"] = real(parameter.guess)
    if isinstance(parameter, Covariance):
        saved["labels"] = list(parameter.labels)
    if isinstance(parameter, Shape):
        saved["units"] = np.array(parameter.units, float) if np.ndim(parameter.units) else None
    if isinstance(parameter, Dependence):
        saved["cells"] = list(parameter.shape)
    if isinstance(parameter, Normals):
        saved["count"] = parameter.count
    return saved


def _read_parameter(saved: Entry) -> Known:
    name, form, given = saved["name"].text(), saved["form"].text(*_FORMS.values()), build_prior(saved["given"].value)
    if form == "known":
        saved.require(not isinstance(given, list | str | None), "is not one value")
        return Known(name, given)
    if form == "dependence":
        rows, columns = (own.integer(1, 2**20) for own in saved["cells"].each(2))
        return Dependence(name, given, (rows, columns))
    if form == "normals":
        return Normals(name, given, saved["count"].integer(1, 2**20))
    guess = saved["guess"].number() if saved["guess"] else None
    if form == "scalar":
        return Scalar(name, given, saved["lowest"].number(), saved["highest"].number(), guess, saved["squared"].flag())
    labels = tuple(own.text() for own in saved["labels"].each(len(given.scale)))
    if form == "covariance":
        return Covariance(name, given, labels, guess)
    return Shape(name, given, labels, guess, saved["units"].floats(len(labels)) if saved["units"] else 1.0)


def _write_term(dynamics: Dynamics, history: History) -> dict[str, object]:
    units, kernel, mesh = dynamics.units, dynamics.kernel, None
    if kernel is not None and is_users(type(dynamics.term.by)):
        _require_same_kernel(dynamics.term.by, kernel, history)
    if isinstance(kernel, MeshKernel) and isinstance(dynamics.term.by, SPDE):
        built = dynamics.term.by.mesh is None
        mesh = {
            "nodes": kernel.mesh.nodes if built else None,
            "triangles": kernel.mesh.triangles if built else None,
            "edge": real(kernel.edge),
            "clearance": real(kernel.clearance),
        }
    return {
        "units": {
            "centre": units.centre,
            "start": units.start,
            "change": units.change,
            "roughness": real(units.roughness),
            "origin": units.origin,
            "effect": units.effect,
        },
        "initial": dynamics.initial and describe(dynamics.initial),
        "learned": [_write_parameter(own) for own in dynamics.parameters.values() if type(own) is not Known],
        "mesh": mesh,
    }


def _on_mesh(structure: SPDE, mesh: Mesh) -> SPDE:
    """A copy, since the constructor of a user's subclass may take anything."""
    meshed = copy.copy(structure)
    object.__setattr__(meshed, "mesh", mesh)
    return meshed


def _require_same_kernel(structure: Structure, kernel: Kernel, history: History) -> None:
    """Loading makes the kernel again from all the units seen by now, where the fit made it from the first ones."""
    labels = history.schema.units_of(structure)
    if isinstance(structure, SPDE) and isinstance(kernel, MeshKernel):
        structure = _on_mesh(structure, kernel.mesh)
    again = structure.kernel(labels)

    def sample(own: Kernel) -> Array:
        # Learned parameters come back from the file, and known ones from the kernel.
        pairs = zip(kernel.parameters, own.parameters, strict=True)
        values = [old.value(np.array(old.start())) if old.size else new.given for old, new in pairs]
        places = own.places(labels)
        return own.covariance(values, places, places[:_COMPARED])

    forms = [[(each.name, type(each), each.size) for each in own.parameters] for own in (kernel, again)]
    if forms[0] != forms[1] or not np.allclose(sample(kernel), sample(again), rtol=1e-9, atol=1e-12):
        problem = "gives another kernel now that the fit has more groups than at first"
        raise unsavable(structure, problem, "Put what its kernel takes from the first groups in a field")


def _read_kernel(whole: Entry, history: History, structure: Structure) -> Kernel:
    labels, saved = history.schema.units_of(structure), whole["mesh"]
    if not isinstance(structure, SPDE) or (not saved and is_users(type(structure))):
        return structure.kernel(labels)
    if structure.mesh is None:
        nodes = saved["nodes"].floats(None, 2)
        triangles = saved["triangles"].indices(None, 3, below=len(nodes), dtype=np.int64)
        structure = _on_mesh(structure, Mesh(nodes, triangles, structure.sphere))
    if structure.nugget == "auto":
        # The first fit decided, when there may have been fewer places.
        structure, names = copy.copy(structure), [own["name"].text() for own in whole["learned"]]
        object.__setattr__(structure, "nugget", any(name.endswith(".nugget") for name in names))
    kernel = structure.kernel(labels)
    kernel.edge, kernel.clearance = saved["edge"].number(), saved["clearance"].number()
    return kernel


def _read_term(saved: Entry, history: History, i: int) -> Dynamics:
    spec, components = history.schema.spec, history.design.components[i]
    term, p, q, own = spec.all_terms[i], len(components), len(spec.responses), saved["units"]
    centre = own["centre"].floats(*((p,) if q == 1 else (p, q)))
    origin, effect = (
        own[name].floats(p) if name in own else np.full(p, old) for name, old in (("origin", 0.0), ("effect", np.inf))
    )
    units = PriorScales(
        centre, own["start"].floats(p), own["change"].floats(p), own["roughness"].number(), origin, effect
    )
    kernel = _read_kernel(saved, history, term.structure) if term.structure else None
    dynamics = Dynamics(term, components, units, kernel, {f"{term.label}.initial": build_prior(saved["initial"].value)})
    # The saved priors replace whatever defaults this version would choose.
    learned = {parameter.name: parameter for parameter in map(_read_parameter, saved["learned"])}
    expected = {name: (type(own), own.size) for name, own in dynamics.parameters.items() if type(own) is not Known}
    found = {name: (type(own), own.size) for name, own in learned.items()}
    saved.require(found == expected, f"does not have the parameters of {term.label}")
    dynamics.parameters |= learned
    return dynamics


def _read_likelihood(saved: Entry, history: History, noise: tuple[Known, ...]) -> ApproximatedValues:
    spec, named = history.schema.spec, {parameter.name: parameter for parameter in noise}
    q, free = len(spec.responses), [name for name in spec.family.links if name not in spec.fed]
    constants = tuple({name: named[own[name].text(*named)] for name in free} for own in saved["constants"].each(q))
    names = (next(iter(spec.family.links)), *spec.family.known)
    typical: Any = tuple({name: np.float64(own[name].number()) for name in names} for own in saved["typical"].each(q))
    reference = read_records(saved["reference"], history.schema, history.first, history.last)
    return ApproximatedValues(spec.family, spec.fed, constants, typical, reference)


def _read_break(saved: Entry, history: History) -> Break:
    design, term = history.design, saved["term"].integer()
    saved.require(term in design.broken, "is of a term that has no breaks")
    units = saved["copies"].indices(None, below=history.n_units[design.places[term].block], dtype=np.int64)
    p = len(design.components[term])
    return Break(term, saved["period"].integer(history.first, FURTHEST), units, saved["variance"].floats(p, p))
