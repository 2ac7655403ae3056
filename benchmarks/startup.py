"""A new process's first fit, with an empty cache of kernels and then a full one."""

import os
import subprocess
import sys
import tempfile

from benchmarks.harness import duration, run, timed

FIT = """
import dhm, numpy as np, pandas as pd
t, group = np.indices((30, {groups})).reshape(2, -1)
data = pd.DataFrame(dict(t=t, group=group, y=np.random.default_rng(0).normal(size=t.size)))
dhm.Model("y", {terms}, time="t", series="group").fit(data, method="map").loglik
"""
PEER = """
import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents
UnobservedComponents(np.random.default_rng(0).normal(size=30), "llevel").fit(disp=False)
"""


def process(code, **environment):
    command = [sys.executable, "-c", code]
    return timed(lambda: subprocess.run(command, env=os.environ | environment, capture_output=True, check=True))


def measure(name, code, quick):
    with tempfile.TemporaryDirectory() as folder:
        cache = {} if quick else {"NUMBA_CACHE_DIR": folder}
        if not quick:
            seconds, result = process(code, **cache)
            assert b"compiling" in result.stderr
            yield f"{name}: first ever `map` fit", duration(seconds), "", ""
        ours, theirs = (min(process(text, **cache)[0] for _ in range(1 if quick else 3)) for text in (code, PEER))
        yield f"{name}: import and a `map` fit", duration(ours), duration(theirs), f"{theirs / ours:.2f}×"


def single(options):
    yield from measure("one series", FIT.format(groups=1, terms="[dhm.Level()]"), options.quick)


def panel(options):
    yield from measure("five series", FIT.format(groups=5, terms='[dhm.Level(), dhm.Level(by="group")]'), options.quick)


if __name__ == "__main__":
    run(__doc__, [single, panel], ["task", "dhm", "statsmodels, one series", "speed-up"])
