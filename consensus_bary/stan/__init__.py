"""Stan programs: one sampler protocol with two engines, log densities and transforms."""
