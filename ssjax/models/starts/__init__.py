"""Starting values and checks of identification that several families share, in NumPy."""
