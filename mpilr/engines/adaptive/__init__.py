"""Galerkin solves in bases that grow, for operators that no transform diagonalises.

An equation is a sum of `Form`s. Each pass sketches the true residual on the fine grid, adds the
directions that it points to, solves for a correction in the product of the bases, and trims them.
"""
