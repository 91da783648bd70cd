"""`Forecaster`, and each step from a user's series to a forecast."""
