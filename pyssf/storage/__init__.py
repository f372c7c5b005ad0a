"""Saved files and pickles: one schema for the store, safe writing, and the readers of old files."""
