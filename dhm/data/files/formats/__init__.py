"""From bytes to rows of cells, and from a frame to bytes. Start at `sources.py`, which tells what a file is."""
