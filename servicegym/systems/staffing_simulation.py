"""The overworked pool of the staffing loop, simulated event by event."""

import numpy as np

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.draws import exponential
from servicegym.common.jit import jit
from servicegym.common.streams import bits, uniform
from servicegym.systems.staffing import StaffingLoop

# Arrivals have a stream to themselves, so every policy meets the same ones. A copy of it trails
# behind and replays each arrival time when its turn comes, so that no queue is ever stored.
ARRIVALS, REPLAY, SERVICE = range(3)


class SimulatedPools:
    """Independent pools, each of which carries its queue and overwork from period to period."""

    def __init__(self, system: StaffingLoop, count: int) -> None:
        self._system = system
        self._streams = np.zeros((count, 3), dtype=np.uint64)
        self._counts = np.zeros((count, 3), dtype=np.int64)  # load, overwork, busy servers
        self._first_waiting = np.zeros(count)  # when the head of the queue arrived
        self._next_arrival = np.zeros(count)
        self._arrival_rates = np.zeros(count)
        self._starts = np.zeros((count, system.max_servers))  # when each current service began

    def empty(self, which: Ints, streams: Array, arrival_rates: Floats) -> None:
        """Start these pools afresh, seeding each from its own entry of `streams`."""
        self._counts[which], self._arrival_rates[which] = 0, arrival_rates
        _seed(which, streams, self._arrival_rates, self._streams, self._next_arrival)

    def run(self, which: Ints, servers: Ints, tables: Floats) -> Floats:
        """Run these pools for one period, each with its head count and rate table.

        Returns a row for each, of the estimates of eq 15 and the service level:

        - arrivals an hour;
        - one over the mean length of the services that ended, or 0 if none did;
        - the share of the services begun that followed a short enough wait. If none began, it is
          1 with an empty queue and 0 otherwise.
        """
        system = self._system
        assert system.period_hours is not None
        return _run(
            which,
            servers,
            tables,
            self._streams,
            self._counts,
            self._first_waiting,
            self._next_arrival,
            self._starts,
            self._arrival_rates,
            system.recovery_rate,
            system.max_overwork,
            system.within,
            system.period_hours,
        )


@jit
def _seed(
    which: Ints, sources: Array, arrival_rates: Floats, streams: Array, next_arrival: Floats
) -> None:
    for pool in which:
        streams[pool, ARRIVALS] = bits(sources, pool)
        streams[pool, SERVICE] = bits(sources, pool)
        next_arrival[pool] = exponential(streams[pool], ARRIVALS) / arrival_rates[pool]


@jit
def _run(
    which: Ints,
    head_counts: Ints,
    tables: Floats,
    all_streams: Array,
    counts: Ints,
    first_waiting: Floats,
    next_arrival: Floats,
    all_starts: Floats,
    arrival_rates: Floats,
    recovery_rate: float,
    max_overwork: int,
    within: float,
    hours: float,
) -> Floats:
    estimates = np.empty((len(which), 3))
    for n, pool in enumerate(which):
        mean_gap = np.float64(1) / arrival_rates[pool]
        servers, rates = head_counts[n], tables[n]
        streams, starts = all_streams[pool], all_starts[pool]
        load, overwork, busy = counts[pool, 0], counts[pool, 1], counts[pool, 2]
        head, arrival = first_waiting[pool], next_arrival[pool]
        arrived = ended = on_time = late = 0
        now = service_time = 0.0
        # The next departure or recovery comes once their total rate has added up to this.
        hazard = exponential(streams, SERVICE)
        while True:
            # After a cut, those who are busy finish their job, and nobody starts a new one.
            while busy < min(load, servers):
                on_time += now - head <= within
                late += now - head > within
                starts[busy] = now
                busy += 1
                head += exponential(streams, REPLAY) * mean_gap
            departures = busy * rates[int(load >= servers), int(overwork > 0)]
            rate = departures + (overwork > 0) * max(servers - load, 0) * recovery_rate
            used = rate * (min(arrival, hours) - now)
            if used > hazard:
                now += hazard / rate
                hazard = exponential(streams, SERVICE)
                pick = uniform(streams, SERVICE) * rate
                if pick >= departures:
                    overwork -= 1
                    continue
                server = min(int(pick / departures * busy), busy - 1)
                service_time += now - starts[server]
                busy -= 1
                starts[server] = starts[busy]
                overwork += (load > servers) & (overwork < max_overwork)
                load -= 1
                ended += 1
            elif arrival < hours:
                now = arrival
                hazard -= used
                if busy < servers:
                    starts[busy] = now
                    busy += 1
                    on_time += 1
                elif load == busy:
                    head, streams[REPLAY] = now, streams[ARRIVALS]
                load += 1
                arrived += 1
                arrival += exponential(streams, ARRIVALS) * mean_gap
            else:
                break
        # The clock goes back to 0 for the next period.
        counts[pool, 0], counts[pool, 1], counts[pool, 2] = load, overwork, busy
        first_waiting[pool], next_arrival[pool] = head - hours, arrival - hours
        for server in range(busy):
            starts[server] -= hours
        estimates[n, 0] = arrived / hours
        estimates[n, 1] = ended / service_time if ended else 0.0
        estimates[n, 2] = on_time / (on_time + late) if on_time + late else 1.0 * (load == busy)
    return estimates
