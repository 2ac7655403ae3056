"""The sampler for Gaussian models on a grid, whose sweeps are linear in cells x periods."""
