"""Open, describe and linearise other tools' FMUs. A linearisation comes out as named arrays, as a file does."""
