"""Reading the user's data: arrays, data frames and Dask collections, checked and reduced in one pass."""
