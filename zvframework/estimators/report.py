"""The last step of an estimate: checking the fits, and reporting them as a result."""

import numpy as np

from zvframework.diagnostics.context import CheckContext
from zvframework.diagnostics.records import require_moderate_scale
from zvframework.diagnostics.validity import check_estimate
from zvframework.estimators.renormalized import Renormalized, Term
from zvframework.estimators.result import Result
from zvframework.fitting.fits import leading_labels
from zvframework.fitting.jackknife import plain_estimate


def report(found: CheckContext, check: bool) -> Result:
    """Check the fits that were used, and report them with their estimates."""
    groups, fits = found.groups, found.fits
    quantities = groups.quantities
    if np.isnan(found.estimate.se).any():  # the square of a Laplacian has the unit x⁻⁴
        require_moderate_scale(groups.sample, power=4)
    estimate, flags = check_estimate(found) if check else (found.estimate, ())
    return Result(
        quantities.names,
        quantities.shapes,
        leading_labels(fits),
        tuple(dict.fromkeys(name for applied in fits for name in applied.dropped)),
        (*quantities.flags, *flags),
        estimate,
        plain_estimate(groups),
        groups.f_unit * np.sqrt(groups.total.var_f),
        Renormalized(quantities, tuple(Term.of(applied, quantities) for applied in fits)),
        groups.sample.draws,
    )
