"""Studies: analyses written down in YAML and tables."""
