"""What follows from a given normal: its mass, moments and draws, and the standard errors of a fit."""
