"""The encoder judges here what belongs in the exact layer. Decoding needs none of it."""
