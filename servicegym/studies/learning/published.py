"""Figures printed by Ryder, Ross and Musacchio, "Optimal service policies under learning
effects". The studies show them beside ours, and never compute from them."""

PAPER = 'Ryder, Ross and Musacchio, "Optimal service policies under learning effects"'

TABLE_3 = {
    0.75: {
        "jobs": (2.83, 2.44, 2.67, 2.73, 2.48),
        "speed": (1.62, 1.62, 1.62, 1.62, 1.62),
        "overflow_per_1000": (1.30, 2.52, 3.93, 1.51, 2.25),
        "cost": (5.59, 5.19, 5.96, 5.43, 5.19),
    },
    0.9: {
        "jobs": (4.75, 3.84, 4.22, 4.54, 3.96),
        "speed": (1.64, 1.63, 1.65, 1.64, 1.63),
        "overflow_per_1000": (5.85, 9.06, 11.87, 6.48, 8.05),
        "cost": (9.57, 8.76, 9.74, 9.26, 8.73),
    },
    1.0: {
        "jobs": (6.63, 5.23, 5.58, 6.33, 5.26),
        "speed": (1.65, 1.64, 1.66, 1.64, 1.64),
        "overflow_per_1000": (12.79, 17.83, 21.13, 14.09, 17.51),
        "cost": (12.97, 11.48, 12.51, 12.47, 11.45),
    },
}
"""By utilisation and measure, for LQF, SMax, SMin, MuC and Opt. The cost is the paper's C_π."""

TABLE_4 = {
    "smax": ((0.09, 0.09, 0.24), (0.09, 0.06, 0.08), (0.24, 0.08, 0.05)),
    "smin": ((0.20, 0.11, 0.05), (0.11, 0.16, 0.09), (0.05, 0.09, 0.14)),
    "muc": ((0.11, 0.11, 0.17), (0.11, 0.08, 0.09), (0.17, 0.09, 0.07)),
}
"""The share of time at each pair of skills: [skill in class 1][skill in class 0], lowest first."""

TABLE_5 = {
    4: ("smax", "smax", "muc"),
    5: ("smax", "muc", "smax"),
    6: ("smax", "muc", "smax"),
    7: ("smax", "muc", "lqf"),
}
"""By service-level threshold: the rule with the fewest jobs, the cheapest, and the next."""
