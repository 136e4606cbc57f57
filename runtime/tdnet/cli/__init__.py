"""This package has the commands of the plain install, and what all commands share."""
