"""Long-memory forecasters for sktime."""
