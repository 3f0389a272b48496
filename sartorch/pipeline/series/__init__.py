"""Time series from files: finding the dates, reading them as one stack, and despeckling them together."""
