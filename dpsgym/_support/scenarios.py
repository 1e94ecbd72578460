"""The scenarios' names that commands and pages need, without loading a solver."""

DEFAULT_SCENARIO = "operate"
# These scenarios are not ranked. Their setpoints jump with no warning, so an agent can lower its
# loss by aiming short of the present setpoint.
UNRANKED = ("track", "robust")
