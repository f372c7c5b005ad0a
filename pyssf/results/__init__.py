"""Fits, and all that they show."""
