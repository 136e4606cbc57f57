"""Errors with gradients that follow how pictures look. The benchmarks use some of them too."""
