"""Finishing from the shards' draws alone: by their log densities, or else by their moments."""
