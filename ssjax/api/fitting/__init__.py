"""The functions that estimate, and the fits that they return."""
