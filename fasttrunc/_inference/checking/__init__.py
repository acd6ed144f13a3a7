"""Compare the recorded rows with replicates from the fitted model. docs/inference.md has the formulas."""
