"""From a model to Gramians, a checked certificate and a reduced model."""
