"""What a fitted DynamicHazard keeps, and what it tells: curves, bands, tests and tables."""

# Results that releases 0.1 and 0.2 pickled name this class here.
from dynhaz.dynamic.results.coefficients import Coefficients as Coefficients
