"""Run a page's examples as a reader would: in order, in one namespace, and in a folder that holds sales.csv.

A block marked `text` after an example is what it prints, and a picture is a file that an example saves.
`python -m website.examples PAGE ...` brings both up to date, and tests/test_manual.py checks them.
"""

import io
import re
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).parents[1] / "docs"
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<shown>.*?)```\n)?", re.S)


def run(code: str, names: dict) -> str:
    """What an example prints, without spaces at the ends of lines."""
    try:
        with redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
    finally:
        plt.close("all")
    return re.sub(r" +$", "", printed.getvalue(), flags=re.M)


def refresh(page: Path) -> None:
    """Rewrite the output that a page shows, and the pictures that it saves."""
    names: dict = {}

    def rerun(example: re.Match) -> str:
        printed = run(example["code"], names)
        if example["shown"] is None:
            return example[0]
        return f"```python\n{example['code']}```\n\n```text\n{printed}```\n"

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copy(DOCS / "sales.csv", folder)
        page.write_text(EXAMPLE.sub(rerun, page.read_text(encoding="utf-8")), encoding="utf-8")
        for picture in Path(folder).glob("*.png"):
            with Image.open(picture) as image:  # a palette takes a third of the space
                image.convert("RGB").quantize(256).save(DOCS / picture.name, optimize=True)


if __name__ == "__main__":
    plt.switch_backend("agg")
    for path in sys.argv[1:]:
        refresh(Path(path).resolve())
