"""``python -m hybrid2fmu``."""

from hybrid2fmu.cli import main

main()
