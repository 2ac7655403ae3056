"""Tables in files, as people save them."""

from dhm.data.files.tables import DataWarning, read_table, write_table

__all__ = ["DataWarning", "read_table", "write_table"]
