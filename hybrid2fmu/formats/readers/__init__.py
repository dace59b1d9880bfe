"""Turn the bytes of other tools' files into named arrays. Nothing here knows of models."""
