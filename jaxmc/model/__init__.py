"""`Target`, and the one flat density that the algorithms see of it."""
