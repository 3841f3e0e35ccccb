"""What comes after a posterior: predictions, checks of the model, and cross-validation."""
