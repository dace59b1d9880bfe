"""Text as people save it: encodings, delimiters, headers, and the scenario file."""
