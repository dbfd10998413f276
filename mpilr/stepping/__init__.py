"""Steps in time, over any engine. Nothing here knows an equation."""
