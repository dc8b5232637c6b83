"""Reading and writing users' files: text, TOML, units and typed tables."""
