"""A deep picture is written in its own type, units and colour space, through imagecodecs."""
