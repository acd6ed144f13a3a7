"""Reading the user's data: arrays, data frames and Dask arrays, checked and reduced in one pass."""
