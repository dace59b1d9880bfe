"""The interpreter: which of a file's named arrays are a model, and what the rest say about it."""
