"""Data files as people save them: their formats, and what they say about their own numbers."""
