"""Tables in files, as people save them.

Start at `tables.py`, which has `read_table`. `pipeline.py` lists its steps in order. `origin.py` carries what
was learned of a file to the fit.
"""

from dhm.data.files.tables import read_table, write_table
from dhm.errors import DataWarning

__all__ = ["DataWarning", "read_table", "write_table"]
