"""Many series at once: from any table to a panel, and the history that updates extend."""
