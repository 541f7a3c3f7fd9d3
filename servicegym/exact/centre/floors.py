"""The floor of a centre that is not solved: the highest of three."""

import bisect
import functools
from collections.abc import Callable, Sequence

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.progress import counted, working
from servicegym.exact.centre.chain import CentreChain, count_states, count_work
from servicegym.exact.centre.hindsight import HindsightFloor
from servicegym.exact.centre.optimum import MAX_STATES
from servicegym.exact.centre.priced import priced_floor
from servicegym.systems.centre.description import Centre
from servicegym.systems.centre.layout import CentreLayout, layout_of
from servicegym.systems.centre.simulation import stream_of

CHAIN_WORK, PRICED_WORK = 6e9, 1e9
_TICKS_IN_SLICE, _TAIL = 200.0, 1e-8
_QUANTILES = np.array([0.02, 0.12, 0.28, 0.46, 0.64, 0.8, 0.91, 0.975])
_PILOT = range(2**43, 2**43 + 16)  # seeds far from any that is reported


def shorter_queues(layout: CentreLayout, work: float) -> float:
    """The optimum if arrivals who find a long queue vanish, and one may act between events.

    That centre can copy any policy, with phantoms for those who vanished, and never holds more.
    The queues are as long as the work allows.
    """
    rooms = layout.classes["room"][0]

    def too_large(length: int) -> bool:
        caps = np.minimum(rooms, length)
        many = count_states(layout, caps) > MAX_STATES
        return many or count_work(layout, caps, _TICKS_IN_SLICE, _TAIL) > work

    length = bisect.bisect(range(1, rooms.max() + 1), False, key=too_large)
    if not length:
        return 0.0
    chain = CentreChain(layout, np.minimum(rooms, length))
    return chain.least_cost_acting_at_any_time(_TICKS_IN_SLICE, _TAIL)


def knowing_busyness(
    floor: Callable[[CentreLayout, float], float], layout: CentreLayout, work: float
) -> float:
    """The mean of a floor over the busyness, which is rounded down to one of a few values.

    Fewer arrivals never cost more, since phantoms can stand for the rest.
    """
    from scipy.special import gammaincinv

    cv, total = layout.day["busyness_cv"][0], 0.0
    if cv < 1e-6:
        return floor(layout, work)
    levels = gammaincinv(cv**-2, _QUANTILES) * cv**2
    for level, chance in zip(levels, np.diff(_QUANTILES, append=1), strict=True):
        classes = layout.classes.copy()
        classes["arrival_rate"] *= level
        total += chance * floor(layout._replace(classes=classes), work / len(levels))
    return float(total)


class CentreFloor:
    """Hindsight gives a floor for each episode, and the other two only for the mean.

    Episodes of its own decide between them, so that the choice does not bias the result.
    """

    def __init__(self, layout: CentreLayout) -> None:
        hindsight = HindsightFloor(layout)
        self._hindsight = functools.cache(lambda seed: hindsight(stream_of(seed)))
        with working("finding a floor"):
            sampled = float(np.mean([self._hindsight(seed) for seed in _PILOT]))
            self._mean = knowing_busyness(shorter_queues, layout, CHAIN_WORK)
            # Where each level of busyness needs its own prices, one level shows if they can win.
            one_level = PRICED_WORK / len(_QUANTILES)
            steady, rival = not layout.day["busyness_cv"][0], max(sampled, self._mean)
            if steady or priced_floor(layout, one_level) > rival:
                self._mean = max(self._mean, knowing_busyness(priced_floor, layout, PRICED_WORK))
        self._by_episode = sampled > self._mean

    def __call__(self, seeds: Sequence[int]) -> Floats:
        if not self._by_episode:
            return np.full(len(seeds), self._mean)
        return np.array([self._hindsight(seed) for seed in counted("bounding", seeds, "episodes")])


def floor_of(centre: Centre) -> CentreFloor:
    return _floor_of(centre.model_dump_json())


@functools.lru_cache(maxsize=4)
def _floor_of(described: str) -> CentreFloor:
    return CentreFloor(layout_of(Centre.model_validate_json(described)))
