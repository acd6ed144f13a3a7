"""Independent draws from a normal, or from a tilted one. They know nothing of how a region is learned or searched."""
