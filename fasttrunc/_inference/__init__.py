"""What follows from an estimate: standard errors, intervals and the check of the model."""
