"""Time series from files: reading the dates as one stack, and despeckling them together."""
