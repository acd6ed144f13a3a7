"""A normal over a region: its mass, moments and draws. There is one folder for each kind of region."""
