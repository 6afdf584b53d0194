"""From a model and its data to log densities and their unbiased estimators."""
