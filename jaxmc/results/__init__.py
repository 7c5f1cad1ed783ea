"""Results: their types, estimates, verdicts, re-weighting, ArviZ output and plots."""
