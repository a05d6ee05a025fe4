"""A file as people save it, to columns of numbers, times and labels."""
