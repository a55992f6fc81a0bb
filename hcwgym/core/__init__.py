"""What every package builds on: input checks, safe files and compiled kernels."""
