"""The faces of the store: fits, batches, folders and backtests."""
