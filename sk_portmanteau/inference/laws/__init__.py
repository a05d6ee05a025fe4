"""P-values from limiting laws."""
