"""Balls, ellipsoids, their outsides and concentric shells."""
