"""The studies of the learning server."""

from servicegym.studies.learning.figures import cost_of_forgetting, cross_training, time_series
from servicegym.studies.learning.published import PAPER
from servicegym.studies.learning.tables import five_policies, service_level, skill_mix
from servicegym.studies.learning.tradeoff import queues_against_capacity
from servicegym.studies.study import Study

STUDIES = [
    Study(
        "learning-policies",
        PAPER,
        "Table 3: five policies at three loads",
        five_policies,
        ("table3.csv", "optima.csv", "table3.png"),
    ),
    Study(
        "learning-skills",
        PAPER,
        "Table 4: the skills that each policy builds",
        skill_mix,
        ("table4.csv", "table4.png"),
    ),
    Study(
        "learning-service-level",
        PAPER,
        "Table 5: the best rule when long queues are penalised",
        service_level,
        ("table5.csv", "costs.csv", "costs.png"),
    ),
    Study(
        "learning-forgetting",
        PAPER,
        "Figure 9: cost against load and forgetting",
        cost_of_forgetting,
        ("costs.csv", "costs.png"),
    ),
    Study(
        "learning-cross-training",
        PAPER,
        "Figure 11: specialising against cross-training",
        cross_training,
        ("comparisons.csv", "by_learning_rate.csv", "cross_training.png"),
    ),
    Study(
        "learning-frontier",
        PAPER,
        "Figure 11 again: the shortest queues that any policy has at each capacity",
        queues_against_capacity,
        ("policies.csv", "frontier.csv", "frontier.png"),
    ),
    Study(
        "learning-time-series",
        PAPER,
        "Figures 2 to 6: queues and skills over time, under each policy",
        time_series,
        ("paths.csv", "time_series.csv", "time_series.png"),
    ),
]
