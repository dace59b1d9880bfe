"""Other tools' files: one reader for each format, and the search for systems in what they hold."""
