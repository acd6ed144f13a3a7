"""Regions, and their compiled membership tests. They know nothing of solvers."""
