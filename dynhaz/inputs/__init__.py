"""The one place where X, y and the weights are read and checked."""
