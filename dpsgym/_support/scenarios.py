"""The scenarios' names that commands and pages need, without loading a solver."""

DEFAULT_SCENARIO = "operate"
# Their setpoints jump with no warning, so aiming short of one pays.
UNRANKED = "track", "robust"
