"""Result types, made in one place; their estimates, summaries and ArviZ output."""
