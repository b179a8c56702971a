"""ROIs in, parameters out. Knows no files or movies."""
