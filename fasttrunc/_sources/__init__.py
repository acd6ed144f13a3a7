"""Sources of draws from a normal restricted to a region. The solver treats them all alike."""
