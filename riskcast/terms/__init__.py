"""Covariates as columns of numbers. Each kind of term is one class that learns, applies and describes itself."""
