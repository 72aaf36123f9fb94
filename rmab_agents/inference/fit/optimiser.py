"""SciPy's L-BFGS on a loss written in Torch."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from rmab_gym.checks import Array

Loss = Callable[[Tensor], Tensor]


def with_gradient(values: Array, loss: Loss) -> tuple[float, Array]:
    with torch.enable_grad():
        leaf = torch.tensor(values, requires_grad=True)
        value = loss(leaf)
        return value.item(), torch.autograd.grad(value, leaf)[0].numpy()


def minimise(
    loss: Loss, start: Array, iterations: int, tolerance: float, least_gain: float = 0.0
) -> scipy.optimize.OptimizeResult:
    """The result's `last_gain` is what its last five iterations won. They end if that falls under `least_gain`."""
    history = [np.inf]

    def last_gain() -> float:
        return history[-6:][0] - history[-1]

    def note(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        history.append(intermediate_result.fun)
        if last_gain() < least_gain:
            raise StopIteration

    options = {"maxiter": iterations, "maxcor": 30, "ftol": tolerance}
    result = scipy.optimize.minimize(
        with_gradient, start, (loss,), jac=True, method="L-BFGS-B", options=options, callback=note
    )
    result.last_gain = last_gain()
    return result
