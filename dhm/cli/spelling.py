"""The library's advice is in Python's spelling. This gives it as flags and commands."""

import re

from dhm.cli.arguments import READING

_RESPELLINGS = (
    (r"\bdayfirst=True or dayfirst=False[^\n]*?\)\.", "--dayfirst or --monthfirst."),
    (r"\bdayfirst=True\b", "--dayfirst"),
    (r"\bdayfirst=False\b", "--monthfirst"),
    (r"""fit\.retire\(fit\.series\(\)\.query\("status == 'dormant'"\)\)""", "dhm retire FIT --dormant"),
    (r"\bcomponents\(usual=True\)", "--usual"),
    (r"\bin forecast's future=", "in --future"),
    (r"\bcensor=False\b", "--uncensored"),
    (r"\bagain=True\b", "--again"),
    (r"\b(slim|strict)=True\b", r"--\1"),
    (r"""\b(missing|totals)=\[([^][]+)\]""", r"--\1 \2"),
    (r"""\bread_as=\{"([^"]*)": ([^}]+)\}""", r'--read-as "\1=\2"'),
    (r"\bforecast\(h\)\.aggregate\(\)", "--total or --by"),
    (r"\bfuture=, a frame\b", "--future, a file"),
    (r"""\b(late|method|allow)=["'](\w+)["']""", r"--\1 \2"),
    (rf"""(?<![-'"])\b({"|".join(READING)})=""", lambda found: f"--{found[1].replace('_', '-')} "),
    (r"(--[a-z-]+) (?=[.,:]( |$)| )", r"\1"),
)


def in_flags(message: object) -> str:
    """A warning or an error, for a user of the command line."""
    text = str(message)
    for pattern, flag in _RESPELLINGS:
        text = re.sub(pattern, flag, text)  # type: ignore[call-overload]
    return text
