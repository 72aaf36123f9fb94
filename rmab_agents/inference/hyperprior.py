"""The parameters of the population's chains, and their prior.

An arm's logits are  μ + Σ_f z_f · w_f + σ · ε,  with z and ε standard normal. Each loading w_f is a named
direction times a scale, plus a free part that is kept small: arms are expected to differ in pace, in whether they
drift up or down, and in how they respond to contact, and the data may bend those directions. Where P1 is
learned, its logits are P0's, plus a response along the upward direction, plus a small part of its own.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from rmab_agents.inference.counts import Layout
from rmab_agents.inference.population import DRIFT_FACTOR, PACE_FACTOR, RESPONSE_FACTOR
from rmab_agents.inference.priors import LogitNormal, contrasts
from rmab_agents.storage import DamagedArray
from rmab_gym.checks import Array

# Gaussian in μ, in the free part of the loadings, and in the logarithm of each scale.
_ENTRY_SPREAD, _PATTERN_SPREAD = 1.0, 1.5
_BEND_SPREAD = 0.3
_SCALE_SPREAD = 0.7
_PACE, _DRIFT, _RESPONSE, _OWN = 1.0, 0.4, 0.5, 0.3
# P1's own part of μ and of the loadings, against P0's.
_UNTIED = 0.5
_UNTYING_WEIGHT, _UNTYING_SCALE = 1.5, 0.15
# Where a contact restarts an arm: how much rarer a fall is, and each further state skipped; and the drift's scale.
_FALL, _SKIP, _FILL_RATE = 2.0, 1.5, 0.8
# The drift may lift a move by more for each state that it skips, as when amounts pour in. That is expected where a
# contact does not leave the arm in state 0, since much can then happen in one period.
_REACH, _REACH_SPREAD = 1.0, 0.5
# Where every wait starts in state 0, the likeliest scales of pace, drift and noise are these multiples of those above.
# Short waits cannot tell pace from drift, and an arm taken to fall as readily as it rises is contacted too soon.
_FROM_ZERO = (0.6, 1.25, 0.5)
# The weight there of a Student's t penalty on what sets one row apart from the others.
_UNEVEN_WEIGHT = 3.0
# Waits from state 0 show skips at once, and falls hardly at all. But chains that skip tend to fall back too, and to
# differ in pace more than in drift. So the prior is long on the way from `_filling` to chains that go anywhere, with
# these scales of pace and drift. Apart from that, each length of fall has only this share of its spread.
_ANYWHERE_SCALES, _FALLS_APART = (1.0, 0.3), 0.5
# Where looks go to the best arms, most sightings repeat a few arms a step apart. A free fit suits those, and misjudges
# the many that it must choose between. These are the multiples there, as in `_FROM_ZERO`, and the weight of a Student's
# t penalty on bending the named directions.
_FROM_THE_BEST, _BENDING_WEIGHT = (0.4, 1.75, 1.0), 10.0
_LAPSE_SPREAD = 1.0
_HAZARD, _HAZARD_SPREAD = 1e-3, 2.0


class Chains(NamedTuple):
    mean: Tensor  # μ, `[rows, states]`
    loadings: Tensor  # `[factors, rows, states]`
    noise: Tensor  # `[parts]`: the weight of each of `Hyperprior.noise_parts`
    upward: Tensor  # `[rows, states]`
    hazard: Tensor
    lapse: Tensor  # `[factors]`


class Hyperprior:
    """Maps one vector to `Chains`. It is in units of the prior's spread, and `penalty` gives that prior.

    `favours_best` is as in `Scope`.
    """

    def __init__(self, layout: Layout, favours_best: bool = False) -> None:
        self._favours_best = favours_best
        self._layout, self._shape = layout, (layout.n_rows, layout.n_states)
        self._centre, self._directions, scales = _filling(layout) if layout.contact == "restart" else _wandering(layout)
        self.n_factors, size = len(self._directions), self._centre.size
        block = np.arange(size) // layout.n_states**2  # 0 for P0's entries, 1 for a contact's
        self._scales = np.array(scales + [_OWN] * (block[-1] + 1))
        is_tied = layout.contact == "learned"
        copy = np.eye(size, k=size // 2) * is_tied  # carries P0's entries over to P1's
        self._tie = copy + np.diag(np.where(is_tied & (block == 1), _UNTIED, 1.0))
        #: `[parts, rows · states, rows · states]`. The loadings of ε are a weighted sum of these.
        self.noise_parts = np.stack([*(np.diag(block == matrix) for matrix in np.unique(block)), copy])
        untied = _patterns(layout)
        self.patterns = np.vstack(
            [untied @ self._tie, _ENTRY_SPREAD * self._directions[RESPONSE_FACTOR:].reshape(-1, size)]
        )
        self._skips = np.zeros_like(self._directions)
        self._skips[DRIFT_FACTOR] = _skipped(layout) * layout.learns_restart
        self._sizes = [len(self.patterns), self._directions.size, len(self._scales), size, 1, 1, self.n_factors, 1]
        self.size = sum(self._sizes)
        self._log_scales = sum(self._sizes[:2]) + np.arange(len(self._scales))
        #: The likeliest vector.
        self.mode = np.zeros(self.size)
        # The Gaussian's covariance is diag(spreads²), plus way · wayᵀ on the side to which the way leads.
        self._spreads, self._way = np.ones(self.size), np.zeros(self.size)
        if layout.restarts_to_zero:
            self.mode[self._log_scales] = np.log(_FROM_ZERO) / _SCALE_SPREAD
            self._way = self._way_to_anywhere()
            self._spreads[size : size + layout.n_states - 1] = _FALLS_APART  # the first of the lengths' patterns
        elif favours_best:
            self.mode[self._log_scales] = np.log(_FROM_THE_BEST) / _SCALE_SPREAD
        self._basis = contrasts(*self._shape)
        #: The prior of μ for intervals, which take no credit for the tie.
        self.typical = LogitNormal(self._centre, self._basis @ untied.T @ untied @ self._basis.T)

    def unpack(self, parameters: Tensor) -> Chains:
        shift, bend, log_scales, upward_bend, sharing, reach, lapse, hazard = parameters.split(self._sizes)
        tensor = partial(torch.as_tensor, dtype=parameters.dtype)
        scales = tensor(self._scales) * (_SCALE_SPREAD * log_scales.clamp_max(6)).exp()
        sizes, own = scales.tensor_split([self.n_factors])
        bends = _BEND_SPREAD * torch.cat([bend, upward_bend]).view(self.n_factors + 1, -1) @ tensor(self._tie)
        bends = bends.view(-1, *self._shape)
        directions = tensor(self._directions) + (_REACH + _REACH_SPREAD * reach) * tensor(self._skips)
        drift = tensor(self._directions[DRIFT_FACTOR])
        # A direction that could grow would undo the priors on all that moves along it. What a row's entries have in
        # common moves no chance, but could overflow once it was scaled up.
        upward, upward_size = _centred(drift + bends[-1]), _centred(drift).norm()
        return Chains(
            tensor(self._centre) + (shift @ tensor(self.patterns)).view(self._shape),
            sizes[:, None, None] * directions + bends[:-1],
            torch.cat([own, own[:1] * (1 + _BEND_SPREAD * sharing)]),
            upward * (upward_size / upward.norm()),
            (np.log(_HAZARD) + _HAZARD_SPREAD * hazard[0]).sigmoid(),
            _LAPSE_SPREAD * lapse,
        )

    def bending(self, parameters: Array) -> float:
        """How far the loadings have left the named directions: the squared length of their free part."""
        return float(np.square(np.split(parameters, np.cumsum(self._sizes))[1]).sum())

    def penalty(self, parameters: Tensor) -> Tensor:
        """The negative log-density, less `untying`.

        Waits that all start in state 0 say little of the higher rows, on which the worth of a longer wait rests. So
        those are held to the form of the first, and freed only on clear evidence. So are the named directions,
        where looks go to the best arms.
        """
        mode, spreads, way = map(parameters.new_tensor, (self.mode, self._spreads, self._way / self._spreads))
        deviation = (parameters - mode) / spreads
        gaussian = (deviation.square().sum() - (way @ deviation).relu().square() / (1 + way @ way)) / 2
        shift, bend, _, upward_bend, *_ = parameters.split(self._sizes)
        if self._favours_best:
            return gaussian + _BENDING_WEIGHT * torch.cat([bend, upward_bend]).square().sum().log1p()
        if not self._layout.restarts_to_zero:
            return gaussian
        entries, targets = shift[: self._centre.size], shift[-self._layout.n_states :]
        uneven = torch.cat([entries, targets]), bend
        return gaussian + _UNEVEN_WEIGHT * sum(part.square().sum().log1p() for part in uneven)

    def _way_to_anywhere(self) -> Array:
        """From the mode to the vector whose chains skip and fall as readily as they rise one state."""
        way, n_entries, scales = np.zeros(self.size), self._centre.size, self._log_scales[: self.n_factors]
        one_of_each_length = np.unique(_rise(self._layout), return_index=True)[1]
        rarity = (_wandering(self._layout)[0] - self._centre).ravel()[one_of_each_length]
        way[n_entries : n_entries + len(rarity)] = rarity / _PATTERN_SPREAD
        way[scales] = np.log(_ANYWHERE_SCALES / self._scales[: self.n_factors]) / _SCALE_SPREAD - self.mode[scales]
        return way

    def untying(self, mean: Tensor) -> Tensor:
        """A Student's t penalty on all of P1 − P0 that is not a move upward: firm near 0, and mild far from it.

        Slow change that the model misses looks like a contact that makes arms more or less sticky. So that is
        believed only on clear evidence.
        """
        if self._layout.contact != "learned":
            return mean.new_zeros(())
        passive, active = _centred(mean).chunk(2)
        upward, change = _centred(mean.new_tensor(self._directions[DRIFT_FACTOR, : len(passive)])), active - passive
        rest = change.square().sum() - (change * upward).sum().square() / upward.square().sum()
        return _UNTYING_WEIGHT * (rest / _UNTYING_SCALE**2).log1p()

    def slowed(self, factor: float) -> Array:
        """The likeliest vector whose arms move `factor` times less often than those at the prior's centre."""
        wanted = self._basis @ (-np.log(factor) * self._directions[PACE_FACTOR].ravel())
        return np.pad(np.linalg.lstsq(self._basis @ self.patterns.T, wanted)[0], (0, self.size - len(self.patterns)))

    def main_directions(self) -> Array:
        """`[directions, size]`, orthonormal: each row's pace and drift in μ, then the scales, lapse and hazard."""
        by_row = np.eye(self._shape[0])[:, None, :, None] * self._directions[:2]
        wanted = by_row.reshape(-1, self._centre.size) @ self._basis.T
        shifts = scipy.linalg.orth(np.linalg.pinv(self._basis @ self.patterns.T) @ wanted.T).T
        others = np.eye(self.size)[[*self._log_scales, *range(-1 - self.n_factors, 0)]]
        return np.vstack([np.pad(shifts, ((0, 0), (0, self.size - shifts.shape[1]))), others])

    def from_format_1(self, saved: Array) -> Array:
        """The vector that gives the chains of an agent of format 1, whose prior had no ties and no `_filling`."""
        (centre, directions, scales), patterns = _wandering(self._layout), _patterns(self._layout)
        if len(saved) != len(patterns) + directions.size + len(self._scales):
            raise DamagedArray("bad entry 'population'")
        shift, bend, log_scales = np.split(saved, [len(patterns), len(patterns) + directions.size])
        shift = np.linalg.lstsq(self.patterns.T, shift @ patterns + (centre - self._centre).ravel())[0]
        sizes = np.exp(_SCALE_SPREAD * log_scales[: self.n_factors, None, None])
        then, now = (np.reshape(both[: self.n_factors], (-1, 1, 1)) for both in (scales, self._scales))
        lost = (sizes * (then * directions - now * self._directions)).reshape(self.n_factors, -1)
        bend = (bend.reshape(lost.shape) + lost / _BEND_SPREAD) @ np.linalg.inv(self._tie)
        no_sharing = [-1 / _BEND_SPREAD]
        rest = 0 * bend[0], no_sharing, np.zeros(self.n_factors + 1)
        return self.from_format_2(np.concatenate([shift, bend.ravel(), log_scales, *rest]))

    def from_format_2(self, saved: Array) -> Array:
        """The vector that gives the chains of an agent of format 2, whose drift had no reach."""
        return np.insert(saved, -1 - self.n_factors, -_REACH / _REACH_SPREAD)


def _centred(logits: Tensor) -> Tensor:
    return logits - logits.mean(dim=-1, keepdim=True)


def _patterns(layout: Layout) -> Array:
    """`[patterns, rows · states]`: μ is its centre plus a standard normal multiple of each.

    Beside single entries, the patterns are the moves of one length and the moves to one state, in P0 and in
    P1 apart. So a row that the data has hardly reached is first guessed to be like the others.
    """
    row, state = np.indices((layout.n_rows, layout.n_states)).reshape(2, -1)
    matrix, origin = np.divmod(row, layout.n_states)
    kinds = [state - origin + 2 * layout.n_states * matrix, state + layout.n_states * matrix]
    lengths, targets = (kind == np.unique(kind)[:, None] for kind in kinds)
    return np.vstack([_ENTRY_SPREAD * np.eye(len(row)), _PATTERN_SPREAD * lengths, _ENTRY_SPREAD * targets])


def _wandering(layout: Layout) -> tuple[Array, Array, list[float]]:
    """The centre of μ, `[rows, states]`; the named directions, `[factors, rows, states]`; and their scales.

    Before any data, an arm is taken to stay put about half the time or more, and to go anywhere otherwise.
    """
    upward = np.sign(_rise(layout)).astype(float)
    moves, is_passive = np.abs(upward), np.arange(layout.n_rows)[:, None] < layout.n_states
    centre = -np.log(layout.n_states) * moves
    if is_passive.all():
        return centre, np.stack([moves, upward]), [_PACE, _DRIFT]
    drift = upward if layout.contact == "learned" else upward * is_passive
    return centre, np.stack([moves, drift, upward * ~is_passive]), [_PACE, _DRIFT, _RESPONSE]


def _filling(layout: Layout) -> tuple[Array, Array, list[float]]:
    """As `_wandering`, for arms that a contact restarts. They mostly rise a state at a time, at rates that differ.

    The hope that waiting pays also leads an agent to try it, and so to find out.
    """
    centre, directions, scales = _wandering(layout)
    rise = _rise(layout)
    directions[DRIFT_FACTOR], scales[DRIFT_FACTOR] = np.sign(rise), _FILL_RATE
    return centre - _SKIP * _skipped(layout) - _FALL * (rise < 0), directions, scales


def _rise(layout: Layout) -> Array:
    """`[rows, states]`: the states that each move goes up. A restart's row is read as a move from state 0."""
    return np.arange(layout.n_states) - np.arange(layout.n_rows)[:, None] % layout.n_states


def _skipped(layout: Layout) -> Array:
    """`[rows, states]`: the states that each move passes on its way up, counting at most two."""
    return (_rise(layout) - 1).clip(0, 2)
