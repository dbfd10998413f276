"""Pictures and exports of an open result."""
