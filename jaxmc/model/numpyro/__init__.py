"""The only code that runs NumPyro's handlers or meets a model's arguments."""
