"""Shapes, their algebra and their structure. They know nothing of solvers."""
