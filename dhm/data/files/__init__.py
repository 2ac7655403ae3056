"""Tables in files, as people save them.

Start at `tables.py`, which has `read_table`. `pipeline.py` lists its steps in order.
"""

from dhm.data.files.tables import DataWarning, read_table, write_table

__all__ = ["DataWarning", "read_table", "write_table"]
