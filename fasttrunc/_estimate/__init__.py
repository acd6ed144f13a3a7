"""Maximum likelihood: one Newton loop over two objectives, and the paper's Algorithm 1."""
