"""A system on the whole grid, as sparse matrices on one process."""
