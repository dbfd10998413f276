"""From a case to its discrete equations, with the data sampled and found sound."""
