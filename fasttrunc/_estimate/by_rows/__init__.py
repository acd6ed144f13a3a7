"""The objective for rows that each have their own normal, and so their own mass: regression, and measurement errors.

Row i is drawn from N(Bᵀxᵢ, Σ + Eᵢ), and recorded with probability sᵢ(y). docs/method.md has the formulas.
"""
