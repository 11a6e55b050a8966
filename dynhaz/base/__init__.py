"""What estimators share: fitting, saving, the prediction contract, tests and progress."""
