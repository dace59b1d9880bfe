"""From a model to a reduced one with evidence for its error. Start reading at ``pipeline.py``."""
