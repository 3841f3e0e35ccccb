"""What is done with a finished run: predictions, cross-validation and more draws."""
