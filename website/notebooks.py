"""A tutorial's script as a page of Markdown, with what each cell printed and drew.

Running all the tutorials takes minutes, so each one's output is kept under a digest of its code. A change to its prose
needs no new run, and neither does a change to dhm: delete the cache to see the effect of that.
"""

import hashlib
import io
import json
import re
import shutil
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt


def cells(script: Path) -> list[tuple[bool, str]]:
    """The cells of a script in percent format: whether each is prose, and its text."""
    parts = re.split(r"^# %%(.*)\n", script.read_text(encoding="utf-8"), flags=re.M)
    return [
        (True, re.sub(r"^# ?", "", body, flags=re.M).strip()) if "[markdown]" in kind else (False, body.strip())
        for kind, body in zip(parts[1::2], parts[2::2], strict=True)
    ]


def execute(script: Path, code: list[str], folder: Path) -> list[dict]:
    """Run the cells in turn, and save their figures in `folder`. Returns each one's text and figures' names."""
    plt.switch_backend("agg")
    plt.close("all")
    names, outputs, drawn = {"__name__": "__main__", "__file__": str(script)}, [], 0
    for cell in code:
        with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(), mock.patch.object(plt, "show"):
            warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}")
            exec(compile(cell, script.name, "exec"), names)
        figures = []
        for number in plt.get_fignums():
            drawn += 1
            figures.append(f"{script.stem}_{drawn}.png")
            plt.figure(number).savefig(folder / figures[-1], dpi=100)
        plt.close("all")
        outputs.append({"printed": printed.getvalue().rstrip(), "figures": figures})
    return outputs


def shortened(printed: str) -> str:
    """The output, with only the first of each run of warnings."""
    return re.sub(
        r"^(\w+Warning: .*\n)((?:\w+Warning: .*\n)+)",
        lambda run: f"{run[1]}... and {len(run[2].splitlines())} more warnings\n",
        printed,
        flags=re.M,
    )


def write_page(script: Path, page: Path, cache: Path) -> None:
    """Write the page, and its figures beside it. The script runs only if `cache` lacks the output of its code."""
    parts = cells(script)
    code = [text for prose, text in parts if not prose]
    folder = cache / f"{script.stem}-{hashlib.sha256(repr(code).encode()).hexdigest()[:12]}"
    record = folder / "outputs.json"
    if not record.exists():
        print(f"Running {script.name}", flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        record.write_text(json.dumps(execute(script, code, folder)), encoding="utf-8")

    outputs, blocks = iter(json.loads(record.read_text(encoding="utf-8"))), []
    for prose, text in parts:
        if prose:
            blocks.append(text)
            continue
        output = next(outputs)
        blocks.append(f"```python\n{text}\n```")
        if output["printed"]:
            blocks.append(f"```text\n{shortened(output['printed'])}\n```")
        for name in output["figures"]:
            shutil.copy(folder / name, page.parent)
            blocks.append(f"![The figure that the code above draws]({name})")
    blocks.append(f"To run this yourself, download [{script.name}](path:{script.name}).")
    page.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
