"""Regression with moving coefficients, after the KALMAN command of TSP."""
