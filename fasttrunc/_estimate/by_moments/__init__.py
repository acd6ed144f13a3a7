"""The objective for rows that share one normal, which needs only their moments."""
