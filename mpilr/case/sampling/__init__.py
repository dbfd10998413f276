"""A case's values on the grid: exactly, by the cross, or streamed."""
