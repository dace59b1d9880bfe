"""The exact simulator of one model, and of the error between two."""
