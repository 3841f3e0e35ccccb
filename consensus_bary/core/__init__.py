"""Records, errors, seeds and Gaussian geometry that every other folder shares."""
