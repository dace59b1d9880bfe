"""Our own stored formats: models and certificates."""
