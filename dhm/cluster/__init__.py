"""Work on other processes and machines: separate fits on any executor, and one pooled panel on Dask."""
