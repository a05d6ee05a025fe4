"""The steps of `GatedSearchCV`."""
