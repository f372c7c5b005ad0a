"""From a description and data to a fit."""
