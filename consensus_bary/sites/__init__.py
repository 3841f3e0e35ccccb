"""A regression across sites whose rows never meet. A coordinator and the sites exchange a few files."""
