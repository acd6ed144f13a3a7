"""Any region in few directions: one growing pool of hits, which is reweighted for every normal."""
