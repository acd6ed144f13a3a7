"""Solvers: batched projected Newton steps, the paper's Algorithm 1, and standard errors."""
