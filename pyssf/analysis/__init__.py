"""Questions that take a model of their own: the effect of a change, and a faster series."""
