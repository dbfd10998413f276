"""Distributed Tucker tensors: arithmetic, rounding and cross approximation, for any number of axes."""
