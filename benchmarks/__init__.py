"""Measurements of speed and memory. `make bench` runs them and rewrites measurements.md."""
