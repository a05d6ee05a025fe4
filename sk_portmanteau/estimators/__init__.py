"""What users construct: parameters, validation and the libraries' contracts."""
