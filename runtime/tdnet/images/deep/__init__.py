"""A deep picture has values of any number type. They are coded as a signal from 0 to 1."""
