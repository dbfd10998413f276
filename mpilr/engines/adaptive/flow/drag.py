"""What a solve needs to know of a drag or a viscosity that varies: its bounds, and subdomains."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.adaptive.separable_bounds import BLIND, envelopes, jumps, separable_bounds
from mpilr.grid.axis import Axis
from mpilr.operators.coefficients import Coefficient
from mpilr.parallel.rows import own_rows
from mpilr.tensor.tucker import constant

# A drag below this number, over the longest side squared, is slight beside the viscosity.
SLIGHT = 30.0
# Within a subdomain, a bound on the drag varies by no more than this factor.
SUBDOMAIN_CONTRAST = 1e3
# Subdomains also end where the viscosity jumps, if it does so no more often along an axis.
MOST_JUMPS = 6


class Medium(NamedTuple):
    """A drag that is a sum of one whole profile for each axis, and at least the true one."""

    profiles: Sequence[Array]
    reach: float = math.inf  # Its flows keep out of where the drag rises by more.
    is_transverse: bool = False  # Each component then feels only the other axes' profiles.
    # A profile for each axis, if it varies. Their product multiplies the drag too.
    viscosity: Sequence[Array] = ()


class Drag:
    """For a drag over the viscosity, on the cells. Collective on construction."""

    def __init__(
        self, drag: Coefficient, axes: Sequence[Axis], viscosity: Coefficient | None = None
    ) -> None:
        comm, cells, longest = drag.term.comm, drag.term.shape, max(axis.length for axis in axes)
        ones = Coefficient("", constant(comm, cells, 1.0), 1.0, 1.0, 0.0)
        found, excess = separable_bounds(viscosity or ones, drag, 1 / longest)
        self.bounds = found
        self.is_matched = excess <= BLIND  # If not, as beside a curved solid, iterations are many.
        self._softest = drag.least + SLIGHT / longest**2
        self.is_slight = drag.most * longest**2 <= SLIGHT
        # Own rows of a mask for each subdomain of each axis. A basis that holds its columns' parts
        # in each keeps the pressure stable, however high the contrast.
        self.subdomains = []
        for axis, edges in enumerate(
            jumps([viscosity]) if viscosity else np.zeros((len(cells), 0))
        ):
            levels = [self._levels(bound.sinks[axis]) for bound in found]
            if len(edges) <= MOST_JUMPS:
                levels.append(np.searchsorted(edges, np.arange(cells[axis]), side="right"))
            _, labels = np.unique(levels, axis=1, return_inverse=True)
            labels = comm.broadcast(labels.ravel())
            self.subdomains.append(
                [labels[own_rows(comm, len(labels))] == k for k in range(labels.max() + 1)]
            )
        if viscosity:
            self.media = [Medium(own.sinks, viscosity=own.conductivity) for own in found]
            return
        self.media = [medium for own in found for medium in self._media(own.sinks)]
        if len(self.media) > len(self.bounds):
            self.media.append(Medium([np.full(n, drag.most / len(cells)) for n in cells]))
        if len(self.bounds) > 1:  # Only this one lets a flow pass on both sides of an obstacle.
            self.media.append(Medium(envelopes(drag), is_transverse=True))

    def shifted(self, shift: float) -> Drag:
        """With a uniform drag more, where the viscosity is uniform. Local."""
        other, ndim = copy.copy(self), len(self.subdomains)
        other.bounds = [
            own._replace(sinks=[profile + shift / ndim for profile in own.sinks])
            for own in self.bounds
        ]
        other.is_slight = self.is_slight and shift <= self._softest
        other.media = [
            medium._replace(
                profiles=[
                    profile + shift / (ndim - 1 if medium.is_transverse else ndim)
                    for profile in medium.profiles
                ]
            )
            for medium in self.media
        ]
        return other

    def _levels(self, profile: Array) -> Array:
        rise = np.maximum(profile - profile.min(), self._softest) / self._softest
        return np.floor(np.log(rise) / math.log(SUBDOMAIN_CONTRAST))

    def _media(self, profiles: Sequence[Array]) -> Iterator[Medium]:
        """Eigenvectors that reach into stiff subdomains would overrate the flows in soft ones."""
        yield Medium(profiles)
        rises = np.concatenate([profile - profile.min() for profile in profiles])
        levels = np.concatenate(list(map(self._levels, profiles)))
        for level in np.unique(levels)[:-1]:
            yield Medium(profiles, 3 * max(rises[levels == level].max(), self._softest))
