"""The nested Laplace proposal: hyperparameters from their marginal, and the field given them."""
