"""What estimators share: fitting, saving, the prediction contract, tests and progress."""

from dynhaz.base.saving import Persistent as Persistent
