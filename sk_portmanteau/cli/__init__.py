"""The command line: read a file, run a test, set the exit code."""
