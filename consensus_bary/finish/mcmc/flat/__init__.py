"""The transform for a model without groups: a Gaussian mixture."""
