"""The values of stored and derived fields, found row by row: on disk, or across the processes."""
