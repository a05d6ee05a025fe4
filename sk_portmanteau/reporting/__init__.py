"""A report as text, JSON, HTML or a figure."""
