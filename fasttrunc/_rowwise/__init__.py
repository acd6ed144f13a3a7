"""Fits in which each row has its own normal, and so its own mass: regression, and measurement errors.

Row i is drawn from N(Bᵀxᵢ, Σ + Eᵢ), and recorded with probability sᵢ(y). docs/method.md has the formulas.
Arrays have the rows along their last axis, where a length of 1 means that all rows share one matrix.
"""
