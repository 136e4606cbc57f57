"""This package turns what people have into upright pixels, and back."""
