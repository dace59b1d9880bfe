"""The hybrid system, its scenarios and their exact simulation. Nothing here knows a file, a solver or FMI."""
