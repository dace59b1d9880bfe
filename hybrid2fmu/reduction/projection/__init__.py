"""Galerkin projection, which brings a large sparse model down to a size that dense methods can take."""
