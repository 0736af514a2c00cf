"""Conditional laws, which give each quantity a control of its own for any function of it."""

from zvframework.laws.base import ConditionalLaw
from zvframework.laws.gaussian_locals import GaussianLocals
from zvframework.laws.local_fields import LocalFields
from zvframework.laws.logistic_fields import LogisticFields
from zvframework.laws.tabulated import TabulatedMarginal

__all__ = ["ConditionalLaw", "GaussianLocals", "LocalFields", "LogisticFields", "TabulatedMarginal"]
