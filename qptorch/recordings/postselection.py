"""Why a detector never fires: it is dead, or only the shots in which it is silent were kept.

Faults still happen at a dead detector, and fire its neighbours. Postselection removes the shots that have them.
"""

import warnings

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from qptorch.recordings.fitting import ExposureFit, Observed, Spreads
from qptorch.recordings.moments import DetectorSets
from qptorch.recordings.soundness import listed

_SPREADS = Spreads(0.25, 0)
_DEAD_SHARE = 0.4  # of a detector's faults that still show; it is 1 if dead and 0 if postselected, on an even chip


def postselected_detectors(
    silent: np.ndarray, checks: scipy.sparse.csc_array, fit: ExposureFit, sets: DetectorSets, observed: Observed
) -> np.ndarray:
    """bool [detectors], among the `silent`. Those that share faults are judged together. `fit` is a new one."""
    reach = checks[np.flatnonzero(silent)].astype(float)
    count, groups = scipy.sparse.csgraph.connected_components(reach @ reach.T)
    faults = (reach.T @ scipy.sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))).sign()
    # The sets of detectors that those faults cannot fire tell what to expect of the others.
    is_affected = sets.covers @ faults.sum(1) > 0
    others = observed._replace(cumulants=np.where(is_affected, np.nan, observed.cumulants))
    for _ in range(2):
        fit.fit(others if np.isfinite(others.cumulants).any() else observed, _SPREADS)
        fit.reweigh()
    signs, weights = sets.covers @ scipy.sparse.diags_array(fit.exposures) @ faults, fit.weights(observed)
    excess, expected = signs.T @ (weights * fit.residuals(observed)), signs.power(2).T @ weights
    shares = np.divide(expected + excess, expected, out=np.zeros(count), where=expected > 0)
    postselected = silent.copy()
    postselected[silent] = shares[groups] < _DEAD_SHARE
    if postselected.any():
        message = "never fired, nor did their faults show elsewhere, so the shots are taken as postselected on them"
        warnings.warn(f"{listed(np.flatnonzero(postselected))} {message}", stacklevel=2)
    return postselected
