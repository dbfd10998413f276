"""Flows that no transform diagonalises: those with inertia, or with a drag that varies.

All is divided by the viscosity. With `s = shift / viscosity` and `κ = density / viscosity`,

    s u - Δu + κ (∇·(u u) - u divergence) + ∇p = force,    ∇·u = divergence.
"""
