"""The overworked pool, solved exactly.

`steady` and `impatient` give its steady state, as a quasi-birth-and-death process. `transient` has
the forward equations of one interval, `opening` joins those into a day, and `fewest` staffs it.
"""

from servicegym.exact.pool.steady import SteadyState, steady_state

__all__ = ["SteadyState", "steady_state"]
