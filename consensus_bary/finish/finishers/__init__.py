"""A finisher for each kind of density. `pipeline/finish.py` takes any of them through the same steps."""
