import re
from pathlib import Path

import dhm


def test_the_example_in_the_readme_runs():
    text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names)
    assert isinstance(names["forecast"], dhm.Forecast)
    assert names["forecast"].to_frame().notna().all(axis=None)
