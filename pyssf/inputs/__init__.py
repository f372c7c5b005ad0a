"""From whatever users pass to clean arrays, and from arrays back to their labels."""
