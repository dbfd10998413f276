"""Chooses an engine for a case, sizes the job, and runs it."""
