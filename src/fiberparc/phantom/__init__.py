"""The demo cohort, generated from a seed, with its truth on file."""
