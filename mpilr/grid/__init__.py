"""Axes with their points, transforms and eigenvalues. A wall or a layout is a choice of axis."""
