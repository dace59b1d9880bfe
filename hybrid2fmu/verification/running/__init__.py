"""Step FMUs in worker processes that may crash or hang."""
