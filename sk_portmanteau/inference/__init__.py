"""P-values: limiting laws, the Monte-Carlo loop, innovations and combining rows."""
