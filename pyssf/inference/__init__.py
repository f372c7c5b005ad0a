"""Draws from the posterior of a description's parameters."""
