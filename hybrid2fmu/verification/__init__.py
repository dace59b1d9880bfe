"""Run two FMUs side by side, and judge the difference against a bound."""
