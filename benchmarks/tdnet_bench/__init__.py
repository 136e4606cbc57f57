"""Benchmarks beside other codecs. Its interface is the tdnet-bench command."""
