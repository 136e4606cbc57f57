"""Checkpoints to engine folders. Its interface is the tdnet-export command."""
