"""Study files: a problem and its settings in TOML."""
