"""Linear solvers and preconditioners that know no equation."""
