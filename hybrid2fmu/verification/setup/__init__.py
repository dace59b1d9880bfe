"""What a verification is about: two FMUs, the claim, a plan of steps, and the shape of a result."""
