"""What every feature shares: errors, results, the Monte-Carlo loop and workers."""
