"""`shift u - Δu = f` with constant coefficients, which transforms diagonalise."""
