"""The search for the projection step, which brings a large sparse model down to a size for the dense steps."""
