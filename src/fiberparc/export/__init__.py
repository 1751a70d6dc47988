"""Clusters written for other tools, with every original point and scalar, in the subject's own space."""
