"""Generate the scenarios of a campaign, and search for the worst case."""
