"""What the entropy coder will charge, in a form that has gradients."""
