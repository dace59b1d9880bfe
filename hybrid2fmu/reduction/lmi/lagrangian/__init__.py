"""An augmented Lagrangian method. It costs O(n³) a step, and converges slowly under light damping or symmetries."""
