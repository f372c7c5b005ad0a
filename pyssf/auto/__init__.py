"""Models that choose themselves."""
