"""Reduce and whiten: the few directions that matter, and a normal in the coordinates that suit it."""
