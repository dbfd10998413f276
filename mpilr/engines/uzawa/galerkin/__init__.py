"""The whole Stokes problem in a small space for each axis, on the staggered layout.

In the pressure's cosine modes, an axis's second difference is the diagonal `λ = β²`, and a no-slip
wall adds `γ v vᵀ`, with `γ = 2/h²`. Along each axis, every field therefore lies close to the span
of `d / (λ + s)`, for `d` a wall vector or a factor of the data and `s` a few dozen shifts.
Pressure, velocity and error check all come from that span, and only the final factors are
transformed.
"""
