"""HTML in which text stays text: whatever is not already `Markup` is escaped as it goes in."""

import io
import re
from collections.abc import Collection, Iterable, Sequence
from html import escape

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 68rem; margin: 0 auto;
  padding: 1rem 1.25rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.8rem; margin: .8rem 0 .2rem; line-height: 1.25 }
h2 { font-size: 1.3rem; margin: 2.2rem 0 .5rem; padding-bottom: .2rem; border-bottom: 1px solid #d5dbe1 }
h3 { font-size: 1.05rem; margin: 1.6rem 0 .2rem }
p, li { max-width: 52rem }
a { color: #005a8e }
nav a { margin-right: 1.1rem; display: inline-block }
.lead { font-size: 1.2rem }
.aside { color: #55606c }
.caution { background: #fff6e0; border-left: 4px solid #e69f00; padding: .5rem .9rem }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: .92rem; margin: .5rem 0; overflow-wrap: normal }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #e3e7eb; text-align: left; vertical-align: top }
td { max-width: 24rem; overflow-wrap: break-word }
th { color: #55606c; font-weight: 600 }
.number { text-align: right; font-variant-numeric: tabular-nums }
td.number { white-space: nowrap }
.pair { display: flex; flex-wrap: wrap; gap: 0 1rem; align-items: flex-start }
.pair figure { flex: 1 1 24rem }
figure { margin: .4rem 0; break-inside: avoid; overflow-x: auto }
svg { display: block; width: 100%; height: auto }
summary { cursor: pointer; color: #005a8e }
h3 .aside { font-weight: 400; font-size: .92rem }
h2, h3 { break-after: avoid }
@media print { nav { display: none } body { font-size: 12px } .pair figure { flex-basis: 40% } }
"""
# Even if markup did get through, the browser would run and fetch nothing.
POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")
_RIGHT_TO_LEFT = re.compile("[\u0590-\u08ff\u200f\u202b\u202e\u2067\ufb1d-\ufdff\ufe70-\ufefc]")


class Markup(str):
    """Text that is HTML already."""


def joined(*parts: object) -> Markup:
    """Some parts, one after another."""
    return Markup("".join(part if isinstance(part, Markup) else escape(str(part)) for part in parts))


def tag(name: str, *parts: object, **attributes: str) -> Markup:
    """An element. The attribute `kind` is its class."""
    pairs = "".join(f' {"class" if key == "kind" else key}="{escape(value)}"' for key, value in attributes.items())
    return Markup(
        f"<{name}{pairs}>{joined(*parts)}</{name}>" + "\n" * (name not in ("bdi", "b", "a", "span", "td", "th"))
    )


def label(text: object) -> Markup:
    """A user's own words, kept from changing the direction of those around them."""
    return tag("bdi", text)


def sentence(text: str) -> Markup:
    """A message of the library's. Any labels in it are quoted, and those that run right to left are set apart."""
    pieces = re.split(r"""((?<!\w)'[^']*'|"[^"]*")""", text)
    return joined(*(label(own) if i % 2 and _RIGHT_TO_LEFT.search(own) else own for i, own in enumerate(pieces)))


def amount(value: float, beside: float | None = None) -> str:
    """With three digits or more, to as many places as would suit `beside`."""
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "unbounded"
    size = abs(value if beside is None or not np.isfinite(beside) else beside)
    if size >= 1e15 or 0 < size < 1e-5:
        return f"{value:.3g}"
    return f"{value:z,.{max(0, 2 - int(np.floor(np.log10(size)))) if size else 0}f}"


def table(header: Sequence[object], rows: Iterable[Sequence[object]], numbers: Collection[int]) -> Markup:
    """`numbers` are the positions of the columns to set on the right."""

    def line(cell: str, values: Sequence[object]) -> Markup:
        cells = (
            tag(cell, own, kind="number") if j in numbers else tag(cell, label(own)) for j, own in enumerate(values)
        )
        return tag("tr", *cells)

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", header)), body), kind="table")


def picture(figure: Figure, description: str) -> Markup:
    """A figure as SVG, which it closes. Its words stay words, so the browser sets them in any script."""
    with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": description}):
        figure.savefig(
            text := io.StringIO(), format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    plt.close(figure)
    # Each figure numbers its groups from 1, and no two elements of a page may share a name.
    svg = re.sub(r'<g id="[^"]*"', "<g", text.getvalue()[text.getvalue().index("<svg") :])
    # On a narrow screen a wide chart scrolls, since its words would shrink past reading.
    svg = svg.replace(
        "<svg",
        f'<svg style="min-width: {0.6 * figure.get_figwidth():.1f}in" role="img" aria-label="{escape(description)}"',
        1,
    )
    return tag("figure", Markup(svg), style=f"max-width: {1.08 * figure.get_figwidth():.1f}in")


def page(title: str, *body: Markup) -> str:
    """The whole document."""
    head = (
        f'<meta charset="utf-8">\n<meta http-equiv="Content-Security-Policy" content="{POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    )
    parts = tag("head", Markup(head), tag("title", title), tag("style", Markup(STYLE))), tag("body", *body)
    return _CONTROLS.sub("\ufffd", f"<!DOCTYPE html>\n{tag('html', *parts, lang='en')}")
