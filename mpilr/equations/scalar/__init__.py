"""`shift u + velocity·∇u - ∇·(conductivity ∇u) = f`, where no transform diagonalises it."""
