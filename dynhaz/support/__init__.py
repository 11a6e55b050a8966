"""Plain Python helpers: array types, optional imports and checks of arguments."""
