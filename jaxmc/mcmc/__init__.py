"""Markov chains: the transition, its warm-up, its samplers, and weighing their modes."""
