"""Work on other processes and machines: independent tasks on any executor, and one pooled panel on Dask."""
