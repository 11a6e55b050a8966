"""Links: how the linear predictor sets the chance of an event in a bin."""

from dynhaz.links.base import Link
from dynhaz.links.cloglog import CLogLog
from dynhaz.links.exponential import Exponential
from dynhaz.links.logit import Logit

__all__ = ["CLogLog", "Exponential", "Link", "Logit"]

BY_NAME: dict[str, type[Link]] = {"exponential": Exponential, "logit": Logit, "cloglog": CLogLog}


def as_link(link: str | Link) -> Link:
    """Return the link object that an estimator's ``link`` argument stands for."""
    return BY_NAME[link]() if isinstance(link, str) else link


def is_canonical(link: Link) -> bool:
    """Say if a link is the logit or the exponential one, whatever a subclass has added."""
    return link.moments is (Logit if link.discrete else Exponential).moments


def ratio_name(link: Link) -> str:
    """Say what the exponential of a coefficient is."""
    names = {Exponential: "hazard_ratio", CLogLog: "hazard_ratio", Logit: "odds_ratio"}
    return names.get(type(link), "exp_coef")
