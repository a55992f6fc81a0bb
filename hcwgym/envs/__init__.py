"""The single, vector and two-player envs, and the kernels that they share."""
