"""Regions with flat faces."""
