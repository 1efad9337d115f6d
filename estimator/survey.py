"""Any quantity of an estimate, metered or not, with its standard deviation."""

from dataclasses import replace

import numpy as np

from estimator.solve.fit import Fit
from estimator.solve.system import System
from gridmodel.quantities import Quantity
from gridmodel.units import base_current_ka

# The solver meets its constraints exactly with a modest weight; the covariance needs a large one.
_CONSTRAINT_BOOST = 1e4


def survey(fit: Fit, quantity: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and deviations in the meters' units, NaN where the estimate does not determine them."""
    model, rows, count = fit.model, fit.model.rows, len(point)
    bus = model.network.point_bus[point]
    scale = np.where(quantity == Quantity.I, base_current_ka(model.network.buses.vn_kv[bus]), 1.0)
    extended = replace(
        rows,
        first_constraint=rows.first_constraint + count,
        quantity=np.append(quantity, rows.quantity).astype(np.int8),
        point=np.append(point, rows.point),
        scale=np.append(scale, rows.scale),
        sigma=np.append(np.zeros(count), rows.sigma),
    )
    system, task = System(model.network, model.topology, extended, model.system.tolerance), model.task_of(fit)
    weight = np.append(np.zeros(count), task.weight)
    weight[system.constraints] *= _CONSTRAINT_BOOST
    system.factorise(fit.state, task._replace(weight=weight))
    system.gain.assess()
    variance = system.gain.explained[:count]
    known = np.isfinite(variance) & fit.converged
    value = 0 - system.residuals(fit.state, np.zeros(len(weight)))[:count]
    return np.where(known, value, np.nan), np.where(known, np.sqrt(np.abs(variance)), np.nan)
