"""Maximum likelihood: the solvers in the table of docs/method.md, and the paper's Algorithm 1."""
