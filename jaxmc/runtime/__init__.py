"""How work is run: random streams, control flow, batching, progress and argument checks."""
