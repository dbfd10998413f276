"""A flow in growing bases, among velocities that have the right divergence."""
