"""Detecting the structure of a region that only an oracle describes."""
