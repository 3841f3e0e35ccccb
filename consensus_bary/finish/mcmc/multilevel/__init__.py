"""The transform for a multilevel model: its effects, given the global parameters, as standard normals."""
