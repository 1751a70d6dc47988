"""Who is in a run and where their files are, from a samplesheet or a folder; and what became of each of them."""
