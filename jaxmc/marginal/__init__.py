"""What can be integrated out: discrete latents by sums, and a Gaussian field by its Hessian."""
