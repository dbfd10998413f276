"""Distributed Tucker tensors: arithmetic, rounding and cross approximation."""
