"""A PyMC model or a statistic: its log density, its transforms and its data."""
