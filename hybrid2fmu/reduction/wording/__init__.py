"""The words of every note and refusal of a reduction. An entry is a format string, or a function of the data."""
