"""The types of the objects that users hand to a workflow."""

from typing import Any, Protocol


class Model(Protocol):
    """An estimator of ours or of another library, or a pipeline or search that ends in one."""

    def fit(self, *args: Any, **kwargs: Any) -> Any: ...


class Transformer(Protocol):
    """A fitted step of a pipeline, before the model."""

    def transform(self, X: Any) -> Any: ...

    def get_feature_names_out(self, input_features: Any = None) -> Any: ...
