"""One module per tractogram format, each with `read` and, where fiberparc writes the format, `write`.

The parsers are our own because nibabel loops over streamlines in Python and VTK holds a whole file in memory
(see docs/performance.md). The tests check each one against those libraries.
"""
