"""Monte Carlo maximum likelihood on one pool of hits (Geyer and Thompson, 1992), for few directions."""
