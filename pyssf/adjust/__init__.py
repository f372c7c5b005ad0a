"""Seasonal adjustment: DECOMP, dynamic X-11, and the choice among them."""
