"""Show a reduction or a verdict: in the terminal, as CSV, as a plot, as HTML, as JUnit XML."""
