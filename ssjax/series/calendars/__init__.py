"""The dates of a series' rows, and the calendar that they follow."""
