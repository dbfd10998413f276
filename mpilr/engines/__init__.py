"""The ways to solve. They know nothing of files, terminals or TOML."""
