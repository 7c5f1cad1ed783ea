"""Starting points, and the optimisers that climb from them."""
