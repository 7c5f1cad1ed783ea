"""The samplers, one algorithm to a file. They see flat points, and know no site names."""
