"""Images read along streamlines: FreeSurfer labels, scalar maps and BOLD."""
