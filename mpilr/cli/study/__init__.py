"""`mpilr study`: a case's reported numbers on several grids, or for several values of a key."""
