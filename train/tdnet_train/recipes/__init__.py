"""How each network is trained: its loss, optimiser, schedule and defaults."""
