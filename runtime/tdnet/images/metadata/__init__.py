"""What travels with the pixels: its forms, and the edits that keep it true."""
