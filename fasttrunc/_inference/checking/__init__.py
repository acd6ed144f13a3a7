"""Compare the recorded rows with replicates from the fitted model. docs/method.md has the formulas."""
