"""The tensorrt and cuda backends, which differ only in what runs the graphs.

That is tensorrt/ for the one and cuda_provider.py for the other, both behind runner.py. A backend
has a card for each GPU, and a card two lanes.
"""
