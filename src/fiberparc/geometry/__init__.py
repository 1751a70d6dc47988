"""Streamlines and their arithmetic. Coordinates are RAS+ millimetres, float32, everywhere.

"Curves" are streamlines resampled to one number of points: an array of shape (streamlines, points, 3).
"""
