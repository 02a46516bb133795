"""What a fit must be for its assumptions to be checked."""

from bayesfrail.results.estimate import Estimate
from bayesfrail.runtime.errors import ModelError
from bayesfrail.runtime.wording import counted, listed, quoted

#: With 10 or 20 clusters, tests at 5% rejected up to 8.5% of true models in simulations.
_FEW_CLUSTERS = 30


def require_estimate(verb: str, estimate: object) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise ModelError(
            f"{verb} takes an estimate, as in {verb}(mle(model)), not a {type(estimate).__name__}."
        )
    return estimate


def require_finite_terms(verb: str, estimate: object) -> Estimate:
    """An estimate with covariates, each with a finite coefficient."""
    estimate = require_estimate(verb, estimate)
    if not estimate.model._records.design.names:
        raise ModelError(f"{verb} is about the effects of covariates, and this model has none.")
    if estimate._not_estimable:
        raise ModelError(
            f"{verb} needs finite coefficients, and {listed(map(quoted, estimate._not_estimable))} cannot "
            "be estimated. Remove the term or merge its levels, and fit again."
        )
    return estimate


def cluster_caveats(estimate: Estimate) -> tuple[str, ...]:
    """The caveats of a test whose variance comes from the clusters."""
    cluster = estimate.model._records.cluster
    if cluster is None or len(cluster) >= _FEW_CLUSTERS:
        return estimate._caveats
    return (
        *estimate._caveats,
        f"With {counted(len(cluster), 'cluster')} the p-values are only a rough guide.",
    )
