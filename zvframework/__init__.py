"""Zero-variance control variates for Monte Carlo and MCMC.

An `Operator` turns each `TrialFunction` into a control of mean zero under the `Target`. A `Rule`
fits the controls on `Draws` from a `Sampler`, and the `Estimator` averages what is left.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from zvframework import _moved
from zvframework._utils import memory as _memory

if TYPE_CHECKING:
    from zvframework import datasets, diagnostics, models, plots, testing
    from zvframework import hierarchy as hierarchy
    from zvframework._utils.execution import parallel
    from zvframework.coordinates import CoordinateMap, Whitening
    from zvframework.draws import Block, Design, Draws, Kernel, State, Stream, Tempered
    from zvframework.errors import InputError, InvalidControlsError, ZVError, ZVWarning
    from zvframework.estimators import (
        CrossFitted,
        Estimator,
        Evidence,
        Fitted,
        Result,
        average,
        covariance,
        estimate,
        evidence,
        log_expectation,
        probability,
        std,
        variance,
    )
    from zvframework.hierarchy import (
        ArrowFields,
        BatchMeans,
        Centring,
        CouplingFields,
        Hierarchy,
        LocalControls,
        Marginalization,
        Paired,
        SkewedFields,
        Straightening,
        find_hubs,
    )
    from zvframework.interop import (
        JaxTarget,
        from_blackjax,
        from_emcee,
        from_numpyro,
        from_pymc,
        from_stan,
        read_csv,
        read_stan,
    )
    from zvframework.laws import (
        ConditionalLaw,
        GaussianLocals,
        LocalFields,
        LogisticFields,
        TabulatedMarginal,
    )
    from zvframework.marginals import (
        KinkedField,
        MarginalScore,
        Summary,
        cdf,
        density,
        estimate_until,
        hdi,
        quantile,
        summary,
    )
    from zvframework.operators import (
        Conditioning,
        GeneralHamiltonian,
        GradientOperator,
        KnownMean,
        Operator,
        ReversibleKernel,
        Schrodinger,
        Stack,
        SteinField,
    )
    from zvframework.research import Comparison, compare
    from zvframework.rules import (
        ElasticNet,
        Ensemble,
        FastVersion,
        Fixed,
        KMatrix,
        Langevin,
        Lasso,
        LeastSquares,
        MinimumNorm,
        Moments,
        OwnCoordinates,
        Reversible,
        Ridge,
        Rule,
        Significant,
        Spectral,
    )
    from zvframework.samplers import (
        HMC,
        MALA,
        Antithetic,
        Batched,
        DiscreteMetropolis,
        Gibbs,
        Importance,
        Independent,
        RandomWalk,
        Sampler,
        Stratified,
        TransitionMatrix,
        gibbs,
        temper,
    )
    from zvframework.targets import DiscreteTarget, FunctionTarget, Target, Unconstrained
    from zvframework.trials import (
        Basis,
        BoxWeight,
        KernelBasis,
        NeumannPolynomial,
        Polynomial,
        TrialFunction,
        Union,
        Weighted,
    )

__version__ = "0.1.0"

__all__ = [
    "HMC",
    "MALA",
    "Antithetic",
    "ArrowFields",
    "Basis",
    "BatchMeans",
    "Batched",
    "Block",
    "BoxWeight",
    "Centring",
    "Comparison",
    "ConditionalLaw",
    "Conditioning",
    "CoordinateMap",
    "CouplingFields",
    "CrossFitted",
    "Design",
    "DiscreteMetropolis",
    "DiscreteTarget",
    "Draws",
    "ElasticNet",
    "Ensemble",
    "Estimator",
    "Evidence",
    "FastVersion",
    "Fitted",
    "Fixed",
    "FunctionTarget",
    "GaussianLocals",
    "GeneralHamiltonian",
    "Gibbs",
    "GradientOperator",
    "Hierarchy",
    "Importance",
    "Independent",
    "InputError",
    "InvalidControlsError",
    "JaxTarget",
    "KMatrix",
    "Kernel",
    "KernelBasis",
    "KinkedField",
    "KnownMean",
    "Langevin",
    "Lasso",
    "LeastSquares",
    "LocalControls",
    "LocalFields",
    "LogisticFields",
    "MarginalScore",
    "Marginalization",
    "MinimumNorm",
    "Moments",
    "NeumannPolynomial",
    "Operator",
    "OwnCoordinates",
    "Paired",
    "Polynomial",
    "RandomWalk",
    "Result",
    "Reversible",
    "ReversibleKernel",
    "Ridge",
    "Rule",
    "Sampler",
    "Schrodinger",
    "Significant",
    "SkewedFields",
    "Spectral",
    "Stack",
    "State",
    "SteinField",
    "Straightening",
    "Stratified",
    "Stream",
    "Summary",
    "TabulatedMarginal",
    "Target",
    "Tempered",
    "TransitionMatrix",
    "TrialFunction",
    "Unconstrained",
    "Union",
    "Weighted",
    "Whitening",
    "ZVError",
    "ZVWarning",
    "average",
    "cdf",
    "compare",
    "covariance",
    "datasets",
    "density",
    "diagnostics",
    "estimate",
    "estimate_until",
    "evidence",
    "find_hubs",
    "from_blackjax",
    "from_emcee",
    "from_numpyro",
    "from_pymc",
    "from_stan",
    "gibbs",
    "hdi",
    "log_expectation",
    "models",
    "parallel",
    "plots",
    "probability",
    "quantile",
    "read_csv",
    "read_stan",
    "std",
    "summary",
    "temper",
    "testing",
    "variance",
]

# A name is imported when it is first used, from the first of these that exports it. So a script
# that only estimates never loads the samplers, the models or the plots.
_FOLDERS = (
    *("targets", "coordinates", "draws", "trials", "operators", "rules", "interop", "hierarchy"),
    *("laws", "estimators", "samplers", "marginals", "research"),
)
_ELSEWHERE = {
    "parallel": "_utils.execution",
    **dict.fromkeys(("InputError", "InvalidControlsError", "ZVError", "ZVWarning"), "errors"),
}

if not TYPE_CHECKING:  # a type checker would take every misspelling for a name

    @_memory.explained_shortage("Free some memory before the library loads.", blas=False)
    def __getattr__(name: str) -> object:
        if name not in __all__ or _moved.is_module(f"{__name__}.{name}"):
            return _moved.submodule(__name__, name)
        if name in _ELSEWHERE:
            home = import_module(f"{__name__}.{_ELSEWHERE[name]}")
        else:
            folders = (import_module(f"{__name__}.{folder}") for folder in _FOLDERS)
            home = next(folder for folder in folders if name in folder.__all__)
        globals()[name] = getattr(home, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


sys.meta_path.insert(0, _moved.OldPaths())
