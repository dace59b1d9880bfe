"""The search for peak bounds, and for the fewest states that keep them within limits."""
