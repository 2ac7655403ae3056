"""A new process's first fit, with an empty cache of kernels and then a full one."""

import compileall
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import dhm
from benchmarks.harness import duration, run, timed, versus

FIT = """
import dhm, numpy as np, pandas as pd
t, group = np.indices((30, {groups})).reshape(2, -1)
data = pd.DataFrame(dict(t=t, group=group, y=np.random.default_rng(0).normal(size=t.size)))
dhm.Model("y", {terms}, time="t", series="group").fit(data, method="{method}").loglik
"""
RECIPE = """
import dhm, numpy as np, pandas as pd
t, shop = np.indices((36, 30)).reshape(2, -1)
data = pd.DataFrame(dict(t=t, shop=shop, region=shop % 3, y=np.random.default_rng(0).poisson(10, t.size)))
model = dhm.models.panel("y", time="t", series="shop", groups="region", period=12, family=dhm.families.{family}())
forecast = model.fit(data, method="map").forecast(6)
forecast.to_frame(), forecast.aggregate().to_frame()
"""
PEER = """
import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents
UnobservedComponents(np.random.default_rng(0).normal(size=30), "llevel").fit(disp=False)
"""


def process(code, **environment):
    command = [sys.executable, "-c", code]
    return timed(lambda: subprocess.run(command, env=os.environ | environment, capture_output=True, check=True))


def measure(name, quick, **model):
    with tempfile.TemporaryDirectory() as folder:
        cache = {} if quick else {"NUMBA_CACHE_DIR": folder}
        if not quick:
            seconds, result = process(FIT.format(method="auto", **model), **cache)
            assert b"compiling" in result.stderr
            yield f"{name}: first ever fit", duration(seconds), "", ""
        theirs = min(process(PEER)[0] for _ in range(2))
        for method in ("map", "auto"):
            ours = min(process(FIT.format(method=method, **model), **cache)[0] for _ in range(2))
            yield versus(f"{name}: import and a fit by `{method}`, then statsmodels' of one series", ours, theirs)


def first_run(name, code, quick):
    with tempfile.TemporaryDirectory() as folder:
        code, cache = f"import os; os.chdir({folder!r})\n{code}", {} if quick else {"NUMBA_CACHE_DIR": folder}
        cold, warm = (process(code, **cache)[0] for _ in range(2))
    return versus(f"{name}: once compiled, then its first ever run", warm, cold)


def readme(options):
    """Its first example, from the start of Python to the picture."""
    code = re.search(r"```python\n(.*?)```", (Path(__file__).parents[1] / "README.md").read_text(), re.DOTALL)[1]
    yield first_run("the README's example", code, options.quick)


def recipe(options):
    for family in ("Gaussian", "NegativeBinomial")[: 1 if options.quick else None]:
        yield first_run(f"`models.panel` with groups, {family}", RECIPE.format(family=family), options.quick)


def single(options):
    yield from measure("one series", options.quick, groups=1, terms="[dhm.Level()]")


def panel(options):
    yield from measure("five series", options.quick, groups=5, terms='[dhm.Level(), dhm.Level(by="group")]')


if __name__ == "__main__":
    compileall.compile_dir(Path(dhm.__file__).parent, quiet=2)  # pip does so, but not for an editable install
    run(__doc__, [readme, single, panel, recipe], ["task", "first", "second", "second / first"])
