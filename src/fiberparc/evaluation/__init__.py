"""What is computed from a `Parcellation`, whichever method made it: metrics, names, measures and statistics."""
