"""The steps from the user's model to the small, stable model that is balanced, and the way back for a reduced one."""
