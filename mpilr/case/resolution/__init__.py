"""Compares what a formula draws with what the grid's points make of it."""
