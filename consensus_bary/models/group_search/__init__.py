"""Finding the groups of a user's own model, from its density alone."""
