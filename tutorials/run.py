"""Run the tutorials in turn, and save their figures: `python tutorials/run.py [--quick] [NUMBER ...]`."""

import argparse
import os
import runpy
import time
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt

TUTORIALS = sorted(Path(__file__).parent.glob("[0-9]*_*.py"), key=lambda path: int(path.name.partition("_")[0]))


def run(tutorial, folder, quick=False):
    """Run one tutorial with no windows. Returns its names and its figures, which are also saved in `folder`."""
    plt.switch_backend("agg")
    plt.close("all")
    with mock.patch.dict(os.environ, {"QUICK": "1" * quick}), mock.patch.object(plt, "show"):
        names = runpy.run_path(str(tutorial), run_name="__main__")
    figures = [plt.figure(number) for number in plt.get_fignums()]
    folder.mkdir(parents=True, exist_ok=True)
    for number, figure in enumerate(figures, 1):
        figure.savefig(folder / f"{tutorial.stem}_{number}.png", dpi=40 if quick else 100)
    plt.close("all")
    return names, figures


def main():
    parser = argparse.ArgumentParser(description="Run the tutorials in turn, and save their figures.")
    parser.add_argument("numbers", nargs="*", metavar="NUMBER", help="which to run; by default, all")
    parser.add_argument("--quick", action="store_true", help="small sizes, only to check that they run")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "figures", help="where figures go")
    options, known = parser.parse_args(), {path.name.partition("_")[0]: path for path in TUTORIALS}
    if unknown := set(options.numbers) - set(known):
        parser.error(f"there is no tutorial {unknown.pop()}")
    for number in options.numbers or known:
        print(f"==== {known[number].name}", flush=True)
        start = time.perf_counter()
        _, figures = run(known[number], options.output, options.quick)
        print(f"==== {time.perf_counter() - start:.0f} s, and {len(figures)} figures in {options.output}\n", flush=True)


if __name__ == "__main__":
    main()
