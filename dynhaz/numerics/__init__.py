"""Linear algebra, optimisers and quadrature. They know nothing of survival."""
