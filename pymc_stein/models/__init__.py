"""A PyMC model or a statistic, as the steps and the estimators see it."""
