"""Build the site in build/site: `python -m website.build`. Any warning, such as one of a broken link, fails it.

The pages are copied to build/pages in the repository's own layout, so the links that work there work in the site. The
README is the home page, and its tables under "Documentation" are the menu.
"""

import inspect
import re
import shutil
import sys
from importlib import import_module
from pathlib import Path

from sphinx.cmd.build import build_main

from dhm.families import Family
from dhm.space import Grid, Structure
from dhm.terms import Term
from website.notebooks import write_page

ROOT = Path(__file__).parents[1]
PAGES, SITE, CACHE = (ROOT / "build" / name for name in ("pages", "site", "tutorials"))
MODULES = ["models", "families", "priors", "transforms", "terms", "space", "extremes", "datasets", "storage"]
MODULES += ["integrations.sktime"]
RESULTS = ["dhm.Fit", "dhm.Forecast"]  # users are given these, so their constructors are not shown
FIRST_LINKS = re.compile(r"^\| \[(.*?)\]\((.*?)\)", re.M)


def menu(entries: list[str], caption: str = "") -> str:
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, *entries, "```", ""])


def listed(table: str) -> list[str]:
    return [f"{title} <{target}>" for title, target in FIRST_LINKS.findall(table)]


def copy_page(page: Path) -> None:
    """Copy a page, with the pictures and other files that it links to. A link to a tutorial then leads to its page."""
    text = re.sub(r"(\]\((?:[\w./]*/)?\d+_\w+)\.py\)", r"\1.md)", page.read_text(encoding="utf-8"))
    copy = PAGES / page.relative_to(ROOT)
    copy.parent.mkdir(parents=True, exist_ok=True)
    for link in re.findall(r"\]\(([^)#:]+)\)", text):
        if not link.endswith(".md") and (page.parent / link).is_file():
            (copy.parent / link).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(page.parent / link, copy.parent / link)
    if page == ROOT / "README.md":
        copy = PAGES / "index.md"
        for caption, table in re.findall(r"^### (.*)\n([^#]*)", text.partition("\n## Documentation\n")[2], re.M):
            text += menu(listed(table) + ["api/index"] * (caption == "Reference"), caption)
    elif page == ROOT / "tutorials" / "README.md":
        text += menu(listed(text))
    copy.write_text(text, encoding="utf-8")


def directives(path: str, value: object) -> str:
    """What documents a name. A part's methods matter only to those who write parts, so they stay on its base's page."""
    if inspect.isfunction(value):
        return f".. autofunction:: {path}\n"
    head = f".. autoclass:: {path}{'()' * (path in RESULTS)}\n"
    if issubclass(value, Term) and value is not Term:
        return head + "\nThe keywords that all terms share are described under :class:`dhm.terms.Term`.\n"
    if issubclass(value, (Family, Structure)) and value not in (Family, Structure, Grid):
        return head
    outside = ", ".join(base.__name__ for base in value.__mro__ if not base.__module__.startswith("dhm"))
    return head + f"   :members:\n   :inherited-members: {outside}\n"


def write_api(folder: Path) -> None:
    """A page for each public class and function, under the shortest name that it has, and an index of them."""
    folder.mkdir()
    index, seen = ["Docstrings\n==========\n"], []
    for name in ["dhm", *(f"dhm.{each}" for each in MODULES)]:
        module, paths = import_module(name), []
        for member in sorted(module.__all__, key=str.lower):
            value, path = getattr(module, member), f"{name}.{member}"
            if not (inspect.isclass(value) or inspect.isfunction(value)) or value in seen:
                continue
            # A file system may not tell a class from a function by case.
            stem = f"{path}-class" if inspect.isclass(value) else path
            (folder / f"{stem}.rst").write_text(
                f"{path}\n{'=' * len(path)}\n\n{directives(path, value)}", encoding="utf-8"
            )
            seen.append(value)
            paths.append((path, stem))
        index += [f"{name}\n{'-' * len(name)}\n", ".. autosummary::\n   :nosignatures:\n"]
        index += [*(f"   ~{path}" for path, _ in paths), "\n.. toctree::\n   :hidden:\n"]
        index += [*(f"   {stem}" for _, stem in paths), ""]
    (folder / "index.rst").write_text("\n".join(index), encoding="utf-8")


def main() -> int:
    for folder in (PAGES, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "tutorials" / "README.md"]:
        copy_page(page)
    for script in sorted(ROOT.glob("tutorials/[0-9]*.py")):
        shutil.copy(script, PAGES / "tutorials")
        write_page(script, PAGES / "tutorials" / f"{script.stem}.md", CACHE)
    write_api(PAGES / "api")
    options = [
        "--quiet",
        "--fail-on-warning",
        "--conf-dir",
        Path(__file__).parent,
        "--doctree-dir",
        PAGES / ".doctrees",
    ]
    status = build_main([str(each) for each in (*options, PAGES, SITE)])
    print("The site has the faults above." if status else f"Open {SITE / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
