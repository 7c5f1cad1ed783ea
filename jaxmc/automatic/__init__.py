"""`sample`: a plan of methods, and the one loop that runs it within one budget."""
