"""Fast smoothers for one series that is stationary after differencing. They give values only."""
