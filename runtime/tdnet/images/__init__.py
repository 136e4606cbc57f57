"""What people have, to upright 8-bit pixels and back."""
