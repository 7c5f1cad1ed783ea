"""Each check gives findings, and the verdict is their union."""
