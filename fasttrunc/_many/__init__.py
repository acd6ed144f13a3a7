"""Many fits in one call: by kernels, by one pool of hits, or set by set."""
