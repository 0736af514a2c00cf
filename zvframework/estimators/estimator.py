"""The estimator, which combines any operator, trial family and rule."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.blocks import row_slices
from zvframework._utils.cores import LARGE, blas_threads
from zvframework._utils.memory import explained_shortage, require_memory
from zvframework._utils.names import is_names
from zvframework._utils.sharing import shared
from zvframework.diagnostics.context import CheckContext
from zvframework.diagnostics.records import require_moderate_scale
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.draws.stream import Stream
from zvframework.errors import InputError, listed
from zvframework.estimators.renormalized import Renormalized, Term
from zvframework.estimators.report import report
from zvframework.estimators.result import Result
from zvframework.fitting.errors import tested_estimate
from zvframework.fitting.fits import AppliedFit, Plan, fit_plans
from zvframework.fitting.jackknife import controlled_estimate
from zvframework.fitting.streaming import accumulate_stream
from zvframework.functionals.integrands import integrand_of, standard_law, with_own_controls
from zvframework.interop.runs import as_draws
from zvframework.laws.base import ConditionalLaw
from zvframework.operators.base import Controls, NoControls, Operator
from zvframework.rules.base import Rule, trial_coordinates_of
from zvframework.rules.defaults import default_rule
from zvframework.rules.given import Fixed
from zvframework.rules.groups import Groups
from zvframework.trials.base import TrialFunction
from zvframework.trials.polynomial import Polynomial


@frozen
class Estimator:
    """Estimates E[f] by the mean of f + uᵀθ, where the controls u have mean zero.

    Parameters
    ----------
    operator : Operator
        Turns each trial function into a control.
    trial : TrialFunction
        The family of trial functions.
    rule : Rule, optional
        Chooses θ. By default it solves against the operator's instruments, which for gradient
        operators is least squares.
    law : ConditionalLaw, optional
        Gives each quantity a control of its own, with a fixed coefficient, before θ is fitted.

    Examples
    --------
    Degree 2 makes the second moment of a Gaussian exact, from any draws.

    >>> x = np.random.default_rng(0).standard_normal((4, 100, 1))
    >>> estimator = zv.Estimator(zv.Schrodinger(), zv.Polynomial(2))
    >>> estimator.estimate(zv.Draws(x, gradient=-x), np.square).mean.round(9)
    array([1.])
    """

    operator: Operator
    trial: TrialFunction
    rule: Rule | None = None
    law: ConditionalLaw | None = None

    def __attrs_post_init__(self) -> None:
        expected = [
            ("operator", Operator, "zv.Schrodinger()"),
            ("trial", TrialFunction, "zv.Polynomial(2)"),
        ]
        if self.rule is not None:
            expected.append(("rule", Rule, "zv.LeastSquares()"))
        if self.law is not None:
            expected.append(("law", ConditionalLaw, "zv.GaussianLocals()"))
        for name, kind, example in expected:
            if not isinstance(getattr(self, name), kind):
                raise InputError(
                    f"{name} must be an instance of zv.{kind.__name__}, such as {example}, but is "
                    f"{getattr(self, name)!r}."
                )

    @blas_threads(many=False)
    @explained_shortage("Use fewer controls or quantities.")
    def estimate(self, draws: Draws, f: Any = None, *, check: bool = True) -> Result:
        """Fit the coefficients and average on the same draws.

        Parameters
        ----------
        draws : Draws
        f : callable, array, dict of these, name or list of names, optional
            A function of points (n, dim), its values (chain, draw, ...), or the names of some of
            the draws' quantities. By default, all of those, or else the coordinates.
        check : bool
            Whether to test that the controls are valid and the error bars can be trusted. An
            error that rests on a few extreme draws is then wider than the jackknife's.

        Returns
        -------
        Result

        Raises
        ------
        InvalidControlsError
            If the draws show decisively that the controls do not have mean zero.
        """
        sample = subsample(draws, f)
        return _conclude(plan_of(self, sample), sample, check)

    @explained_shortage("Use fewer controls or quantities.")
    def estimate_stream(self, stream: Stream, f: Any = None, *, check: bool = True) -> Result:
        """Like `estimate`, for draws that arrive in pieces and are not kept.

        Parameters
        ----------
        stream : Stream
        f, check
            As for `estimate`, except that `f` cannot be an array.

        Returns
        -------
        Result
            It has no series.
        """
        if self.law is not None:
            raise InputError(
                "A law is learned from draws that are at hand, and a stream keeps none. Leave out "
                "law, or fit on a pilot run and pass each later run to Fitted.estimate."
            )
        groups, rule = accumulate_stream(stream, self.adapt, f)
        fit = Plan(self.label, groups.controls, rule).fit(groups)
        return evolve(_report(groups, fit, check), draws=None)

    @blas_threads(many=False)
    @explained_shortage("Use fewer controls or quantities.")
    def fit(self, pilot: Draws, f: Any = None) -> Fitted:
        """Fit the coefficients on a pilot run, for use on a second run.

        Parameters
        ----------
        pilot : Draws
        f
            As for `estimate`.

        Returns
        -------
        Fitted
        """
        sample = subsample(pilot, f)
        (fit,) = fit_plans([plan_of(self, sample)], sample.quantities, sample)
        return Fitted(
            Renormalized(sample.quantities, (Term.of(fit, sample.quantities),)),
            f is None or is_names(f),
            f if is_names(f) else None,
        )

    @explained_shortage("Use fewer controls or quantities.")
    def controls(self, draws: Draws) -> Array:
        """Return the controls at every draw, for the trial functions as written.

        Parameters
        ----------
        draws : Draws

        Returns
        -------
        array, shape (chain, draw, k)
            The columns are those of `Result.control_names`, so that f + controls @
            result.coefficients.T is the renormalised series.
        """
        sample = Block.subsample(as_draws(draws)).as_written()
        draws, controls = sample.draws, Controls.of(self.operator, self.trial, sample)
        require_memory(
            float(draws.size) * controls.size,
            f"A matrix of {controls.size:,} controls at {draws.size:,} draws",
            "Pass fewer draws. An estimate never needs the whole matrix.",
        )
        matrix = np.empty((draws.size, controls.size))
        for rows in row_slices(draws.size, controls.size):
            matrix[rows] = controls.evaluate(Block(draws, rows))
        return matrix.reshape(draws.chains, draws.length, controls.size)

    def adapt(self, sample: Block) -> tuple[Controls, Rule]:
        """Return the controls and the rule for the draws of a `sample`, or refuse the draws."""
        if self.rule is not None:
            sample = evolve(sample, trial_coordinates=trial_coordinates_of(self.rule))
        if self is not PLAIN:
            require_moderate_scale(sample)
        controls = Controls.of(self.operator, self.trial, sample)
        return controls, (self.rule or default_rule(controls)).adapt(controls)

    @property
    def label(self) -> str:
        """The parts in words, as `Result.choice` reports them."""
        shared = [] if self.operator == NoControls() else [self.operator, self.trial]
        parts = [*shared, self.rule, self.law]
        return ", ".join(repr(part) for part in parts if part is not None) or "none"


PLAIN = Estimator(NoControls(), Polynomial(1))


@frozen(eq=False)
class Fitted:
    """An estimator whose quantities, centring and coefficients a pilot run has frozen.

    `Estimator.fit` makes it.
    """

    _function: Renormalized
    _default_f: bool  # whether each run supplies the quantities: all, or those that are named
    _names: Any = None

    @property
    def coefficients(self) -> Array:
        """θ of f + uᵀθ, shape (m, k), for the trial functions as written."""
        return self._function.coefficients

    @property
    def control_names(self) -> tuple[str, ...]:
        """A label for each column of `coefficients`."""
        return self._function.control_names

    @blas_threads(many=False)
    @explained_shortage("Use fewer controls or quantities.")
    def estimate(self, draws: Draws, f: Any = None, *, check: bool = True) -> Result:
        """Average f + uᵀθ on new draws.

        Parameters
        ----------
        draws, check
            As for `Estimator.estimate`.
        f : optional
            Its values on the new draws, if it was given to `fit` as an array.

        Returns
        -------
        Result
        """
        draws = as_draws(draws)
        sample, (term,) = Block.subsample(draws), self._function.terms
        pilot, quantities = term.controls.sample.draws, self._function.quantities
        if draws.dim != pilot.dim:
            raise InputError(f"The draws have {draws.dim} coordinates, and the pilot {pilot.dim}.")
        if f is not None or self._default_f:
            quantities = Quantities.of(self._names if f is None else f, draws)
        elif not all(map(callable, quantities.sources)):
            raise InputError(
                "f was given to fit as an array. Pass its values on the new draws to estimate."
            )
        fitted = self._function.quantities.names
        if len(quantities.names) != len(fitted) or (
            quantities.names != fitted and set(quantities.names) & set(fitted)
        ):
            raise InputError(
                f"The coefficients were fitted for {listed(fitted)}, but the quantities are now "
                f"{listed(quantities.names)}. Pass the same ones in the same order."
            )
        sample = evolve(sample, quantities=quantities)
        law = None if term.integrand is None else integrand_of(term.integrand).law
        integrand = None if law is None else with_own_controls(sample, law)
        plan = Plan(term.label, term.controls, Fixed(term.coefficients.T), integrand)
        return _conclude(plan, sample, check)


def average(draws: Draws, f: Any = None, *, check: bool = True) -> Result:
    """Return the plain mean, with an error that respects chains, pairs, strata and weights.

    Parameters
    ----------
    draws, f, check
        As for `Estimator.estimate`.

    Returns
    -------
    Result

    Examples
    --------
    >>> zv.average(zv.Draws(np.arange(100) % 2)).mean
    array([0.5])
    """
    return PLAIN.estimate(draws, f, check=check)


def subsample(draws: Draws, f: Any = None) -> Block:
    """Return the rows from which the parts learn, with the quantities `f`."""
    draws = as_draws(draws)
    return evolve(Block.subsample(draws), quantities=Quantities.of(f, draws))


def plan_of(estimator: Estimator, sample: Block, *, for_any_f: bool = False) -> Plan:
    """Adapt an estimator's parts to the draws and the quantities of a `sample`.

    `for_any_f` says that its label names it fully, and that its controls do not depend on f.
    """
    label, adapt = estimator.label, partial(estimator.adapt, sample)
    # The law comes first, since a map in the operator may remember what it has worked out.
    law = None if estimator.law is None else standard_law(estimator.law, sample)
    controls, rule = shared((label, sample.draws), adapt) if for_any_f else adapt()
    return Plan(label, controls, rule, None if law is None else with_own_controls(sample, law))


def _conclude(plan: Plan, sample: Block, check: bool) -> Result:
    """Fit the one plan that serves every quantity of a `sample`, and return the result."""
    plans = [plan] if plan.integrand is None else [plan_of(PLAIN, sample), plan]
    fits = list(fit_plans(plans, sample.quantities, sample))
    return _report(fits[0].groups, fits[-1], check)


def _report(plain: Groups, applied: AppliedFit, check: bool) -> Result:
    with blas_threads(many=applied.groups.controls.size >= LARGE):
        estimate = (
            tested_estimate(applied) if check else controlled_estimate(applied.groups, applied.fit)
        )
    return report(CheckContext(plain, [applied], estimate, ()), check)
