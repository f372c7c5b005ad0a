"""Analyses that build a special model: an intervention's effect, and disaggregation."""
