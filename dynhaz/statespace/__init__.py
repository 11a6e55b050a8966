"""The random walk, its smoother and EM. Plain arrays in, named tuples out; nothing is public."""
