"""From a model to an FMU or to Modelica text. Every backend shares one description of the variables."""
