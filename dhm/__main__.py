"""`python -m dhm`."""

from dhm.cli import main

main()
