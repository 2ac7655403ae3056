"""The manual against the package: its example, its links and its list of names."""

import re
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import dhm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "tutorials" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(path):
    return path.read_text(encoding="utf-8")


def test_the_example_in_the_readme_prints_what_is_shown(capsys, monkeypatch, tmp_path):
    code, shown = re.search(r"```python\n(.*?)```\s*```\n(.*?)```", text(PAGES[0]), re.S).groups()
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    plt.close("all")
    printed, number = capsys.readouterr().out, r"-?\d+\.\d+"
    assert re.sub(number, "#", printed).split() == re.sub(number, "#", shown).split()
    # Another processor's rounding can change the draws, and so the last digit shown.
    np.testing.assert_allclose(*(np.array(re.findall(number, each), float) for each in (printed, shown)), atol=0.11)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in text(PAGES[0])] == []


@pytest.mark.parametrize("module", ["", "terms", "families", "space", "priors", "transforms", "models", "storage"])
def test_the_api_page_has_every_exported_name(module):
    listed = set(re.findall(r"`(?:dhm\.)?(\w+)", text(ROOT / "docs" / "api.md")))
    assert set(import_module(f"dhm.{module}".strip(".")).__all__) <= listed


@pytest.mark.parametrize("result", [dhm.Fit, dhm.Forecast])
def test_the_results_page_has_every_method(result):
    listed = set(re.findall(r"`(\w+)", text(ROOT / "docs" / "results.md")))
    assert {name for name in dir(result) if not name.startswith("_")} <= listed
