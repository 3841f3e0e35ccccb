"""The transform for a model without groups: a Gaussian mixture, with NUTS in each of its components."""
