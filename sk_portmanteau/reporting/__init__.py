"""A diagnosis as text, JSON, HTML or a figure."""
