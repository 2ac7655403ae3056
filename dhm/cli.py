"""The `dhm` command."""

import argparse
import os
from pathlib import Path

from dhm import __version__, demo


def main(arguments: list[str] | None = None) -> None:
    """Run a command."""
    parser = argparse.ArgumentParser(prog="dhm", description="Forecast many related series at once.")
    parser.add_argument("--version", action="version", version=f"dhm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("demo", help="fit, update and forecast the bundled Colorado temperatures")
    command.add_argument("-o", "--output", type=Path, default="dhm-demo.png", help="the chart (default: %(default)s)")
    chart = parser.parse_args(arguments).output
    if chart.suffix.lower() not in (".png", ".pdf", ".svg"):
        command.error(f"the chart's name must end in .png, .pdf or .svg, and {chart} does not")
    if chart.is_dir() or not os.access(chart.parent, os.W_OK):
        command.error(f"cannot write {chart}. Choose another place with --output")
    demo.run(chart)
