"""An open result and its fields, in one process and without MPI."""
