"""Fields as users hold them: `Tucker`, `Field`, and the collections that they come from."""
