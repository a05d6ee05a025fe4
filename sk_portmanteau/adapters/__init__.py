"""From another library's objects to fitted models. Only these read private attributes."""
