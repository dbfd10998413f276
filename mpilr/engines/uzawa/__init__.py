"""The Stokes solver: Uzawa's equation for the pressure, then the velocity.

Inside, the force and the pressure are divided by the viscosity.
"""
