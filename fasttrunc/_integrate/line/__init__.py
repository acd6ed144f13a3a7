"""Regions and selections that depend on one direction."""
