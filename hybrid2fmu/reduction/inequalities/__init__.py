"""The matrix inequalities of a model, in a form that any solver can take."""
