"""Estimators, which put the parts together, and their results."""

from zvframework.estimators.automatic import estimate
from zvframework.estimators.cross_fitting import CrossFitted
from zvframework.estimators.estimator import Estimator, Fitted, average
from zvframework.estimators.log_scale import log_expectation
from zvframework.estimators.marginal_likelihood import Evidence, evidence
from zvframework.estimators.result import Result
from zvframework.estimators.summaries import covariance, probability, std, variance

__all__ = [
    "CrossFitted",
    "Estimator",
    "Evidence",
    "Fitted",
    "Result",
    "average",
    "covariance",
    "estimate",
    "evidence",
    "log_expectation",
    "probability",
    "std",
    "variance",
]
