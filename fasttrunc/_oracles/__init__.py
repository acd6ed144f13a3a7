"""The user's own functions as regions: copied, compiled and pickled."""
