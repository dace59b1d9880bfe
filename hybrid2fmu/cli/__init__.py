"""The command line: arguments in, library calls, exit status out."""

from hybrid2fmu.cli.commands import main

__all__ = ["main"]
