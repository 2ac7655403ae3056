"""The one layout in which models, fits and forecasts show in a notebook. It sets no colours, so it suits any theme."""

from collections.abc import Iterable
from html import escape

import pandas as pd

MOST_ROWS, MOST_CHARACTERS = 20, 600


def card(title: str, facts: Iterable[tuple[str, object]] = (), table: pd.DataFrame | None = None) -> str:
    """A title, the facts that have a value, and the first rows of a table. All text is escaped."""
    rows = "".join(f"<tr>{_cell('th', name)}{_cell('td', value)}</tr>" for name, value in facts if value)
    parts = [f"<p><b>{_text(title)}</b></p>", f"<table><tbody>{rows}</tbody></table>" * bool(rows)]
    # MathJax would read what lies between two dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}{_table(table)}</div>'


def _table(table: pd.DataFrame | None) -> str:
    if table is None or table.empty:
        return ""
    head, sides = table.head(MOST_ROWS), ["right" if dtype.kind in "iuf" else "left" for dtype in table.dtypes]
    # As text, a column of dates loses its midnights.
    columns = [
        list(map(_number, values)) if values.dtype.kind == "f" else values.astype(str).tolist()
        for _, values in head.items()
    ]
    header = "".join(_cell("th", name, side) for name, side in zip(table.columns, sides, strict=True))
    rows = [
        "".join(_cell("td", value, side) for value, side in zip(row, sides, strict=True))
        for row in zip(*columns, strict=True)
    ]
    if more := len(table) - len(head):
        rows.append(f'<td colspan="{len(sides)}" style="text-align:left">and {more:,} more</td>')
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table class="dataframe"><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>'


def _number(value: float) -> str:
    """Four figures, but every digit of a whole number."""
    if pd.isna(value):
        return ""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def _cell(tag: str, value: object, side: str = "left") -> str:
    return f'<{tag} style="text-align:{side}">{_text(value)}</{tag}>'


def _text(value: object) -> str:
    text = ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return escape(text if len(text) <= MOST_CHARACTERS else f"{text[:MOST_CHARACTERS]}…")
