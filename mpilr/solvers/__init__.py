"""Poisson and Stokes solvers. They know nothing of files, terminals or TOML."""
