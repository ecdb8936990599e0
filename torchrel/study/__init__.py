"""Studies and sweeps: analyses written down in YAML."""
