"""Data as the learners see it: built-in datasets and ways to share one among devices."""
