"""The store of fitted series: estimate, update and forecast, for one series or many."""
