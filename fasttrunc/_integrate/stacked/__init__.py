"""Many normals at once, one for each row of the data.

Arrays have the rows along their last axis, where a length of 1 means that all rows share one matrix.
"""
