"""Communication: the only layer that imports mpi4py. It knows rows and columns, not tensors."""
