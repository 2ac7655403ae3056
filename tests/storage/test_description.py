import json
import re
import tomllib
from pathlib import Path

import pytest

import dhm
from dhm import families, models, priors, transforms
from dhm.storage import build_model, describe_model
from dhm.storage.format import description
from dhm.storage.models import MODELS
from tests.saved import CASES, GRID

PLAIN = {"response": "y", "time": "t"}


@pytest.mark.parametrize("name", CASES)
def test_a_description_is_json_and_builds_the_same_model(name):
    model = CASES[name].model
    built = build_model(json.loads(json.dumps(describe_model(model), allow_nan=False)))
    assert describe_model(built) == describe_model(model)
    assert built == model


def test_every_public_part_has_a_kind():
    assert set(description.PRIORS) == set(priors.__all__)
    assert set(description.FAMILIES) == set(families.__all__) - {"Family", "Guess", "Link", "IDENTITY", "LOG", "LOGIT"}
    assert set(description.TRANSFORMS) == set(transforms.__all__)
    assert set(MODELS) == {"Model", "Ensemble", *models.__all__}
    parts = {name: part for name in dhm.__all__ if isinstance(part := getattr(dhm, name), type)}
    for kinds, base in ((description.TERMS, dhm.terms.Term), (description.STRUCTURES, dhm.space.base.Structure)):
        assert set(kinds) == {name for name, part in parts.items() if issubclass(part, base)}


def test_toml_can_spell_what_python_can():
    built = build_model(
        tomllib.loads("""
        response = "y"
        time = "t"
        family = { kind = "Gamma", shape = { kind = "Gamma", shape = 2, rate = 1 } }
        [[terms]]
        kind = "Regression"
        columns = ["price", { kind = "lag", column = "y", transform = "log" }]
        dynamic = true
        sd = [{ kind = "Default" }, 0.1]
        [[terms]]
        kind = "Level"
        by = { kind = "MRF", on = "area", neighbors = [[1, 2], [2, 3]] }
        """)
    )
    terms = [
        dhm.Regression("price", dhm.lag("y", transform="log"), dynamic=True, sd=[None, 0.1]),
        dhm.Level(by=dhm.MRF("area", neighbors=[(1, 2), (2, 3)])),
    ]
    assert built == dhm.Model("y", terms, time="t", family=families.Gamma(shape=priors.Gamma(2, 1)))
    assert build_model(describe_model(built)) == built


def test_terms_that_share_a_mesh_share_it_again():
    field = {
        "kind": "SPDE",
        "coords": ["x", "z"],
        "mesh": {"kind": "Mesh.around", "points": [[0, 0], [1, 1]], "edge": 1},
    }
    model = build_model(PLAIN | {"terms": [{"kind": kind, "by": field} for kind in ("Level", "Intercept")]})
    first, second = build_model(describe_model(model)).terms
    assert first.by.mesh is second.by.mesh


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("panel", {"series": "store", "groups": ["region"], "period": 12, "covariates": ["price"]}),
        ("lattice", {"grid": GRID}),
        ("earthquake", {"grid": GRID, "variant": "main"}),
        ("spde_ar1", {"coords": ["lon", "lat"], "transform": transforms.Rainfall()}),
        ("extremes", {"coords": ["lon", "lat"], "family": families.GPD(threshold="u")}),
    ],
)
def test_every_recipe_has_a_description(kind, options):
    model = getattr(models, kind)("y", time="t", **options)
    assert build_model(PLAIN | {"kind": kind} | {k: description.describe(v) for k, v in options.items()}) == model
    assert build_model(describe_model(model)) == model


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"terms": [{"kind": "Levle"}]}, r"In terms\[1\]: .*Did you mean 'Level'"),
        ({"terms": [{"kind": "Level", "spred": 1}]}, "Did you mean 'spread'"),
        ({"terms": [{"kind": "Level", "sd": {"kind": "Halfnormal"}}]}, r"terms\[1\].sd: .*'HalfNormal'"),
        ({"terms": [{"kind": "Seasonal"}]}, "Seasonal needs period"),
        ({"terms": [{"sd": 1}]}, "kind is missing"),
        ({"terms": [{"kind": "Level", "sd": -1}]}, r"In terms\[1\]: The sd of level is -1"),
        ({"terms": [{"kind": "Level"}], "serie": "g"}, "Did you mean 'series'"),
        ({"terms": [{"kind": "Level"}], "family": "Poison"}, "Did you mean 'Poisson'"),
        ({"kind": "pannel"}, "Did you mean 'panel'"),
        ({"kind": "lattice", "grid": 3}, "grid"),
        ({}, "Model needs terms"),
    ],
)
def test_a_mistake_is_placed_and_a_misspelling_gets_a_suggestion(given, message):
    with pytest.raises(dhm.ModelError, match=message):
        build_model(PLAIN | given)


def test_the_models_in_the_docs_build():
    blocks = re.findall(r"```toml\n(.*?)```", (Path(__file__).parents[2] / "docs/cli.md").read_text(), re.S)
    assert blocks
    for block in blocks:
        build_model({key: value for key, value in tomllib.loads(block).items() if key not in ("fit", "read")})
