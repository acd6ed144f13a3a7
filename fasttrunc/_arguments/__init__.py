"""The arguments of `fit`, checked before any solving: how to solve, and what."""
