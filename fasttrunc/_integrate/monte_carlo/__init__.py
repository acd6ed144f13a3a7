"""Any region, through its oracle: rejection, importance sampling and Markov chains."""
