"""What a model's recursion is run for."""

#: Only the likelihood is wanted; ``out`` is left alone.
SCORE = 0
#: ``series`` holds observations, and ``out`` receives their errors.
FILTER = 1
#: ``series`` holds errors, and ``out`` receives the observations that they drive.
SIMULATE = 2
