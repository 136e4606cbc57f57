"""The GPU backends differ only in what runs the graphs, which is behind runner.py.

Start at coder.py. A coder has a card for each GPU, and a card has two lanes.
"""
