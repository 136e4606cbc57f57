"""What is made of results: files, tables, plots, and the comparison of two runs."""
