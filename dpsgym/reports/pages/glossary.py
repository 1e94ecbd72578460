"""What the pages say each scenario, agent and column is."""

SCENARIOS = {
    "operate": "The main task: previewed setpoint ramps, drifting parameters, slow actuators, late "
    "analysers, and charges for moves and for breaking constraints.",
    "shift": "The main task, on a plant that differs from the one that agents were given. Nothing "
    "is tuned or trained on it.",
    "worn": "The main task, with sticking, curved and late actuators and coarse, drifting sensors "
    "that agents are not told of. Nothing is tuned or trained on it.",
    "economise": "The main task's equipment, with running costs and constraints in place of "
    "setpoints.",
    "track": "Setpoint steps with an exact model. It is not ranked, since aiming short of the "
    "setpoint pays.",
    "robust": "track with noise, uncertain parameters and disturbances. It is not ranked either.",
    "paper": "One episode of each plant's published experiment. It is not ranked across plants.",
}
# The agents that count as MPC where the pages compare learning with MPC.
MPCS = {
    "nmpc": "nonlinear MPC on the plant's own equations, with a Kalman filter",
    "dmc": "linear MPC on a step response",
    "fd-mpc": "MPC on a coarse model of finite differences",
    "cbmpc": "MPC along the characteristics of a flow",
    "mismatch-cbmpc": "cbmpc on a model without the diffusion",
    "cmcfd-mpc": "cbmpc with finite differences for the diffusion",
    "mmpc": "MPC on a reduced model, rebuilt from recent profiles",
}
AGENTS = MPCS | {
    "oracle": "a converged MPC that sees the true state and parameters, as no sensor does",
    "dpc": "a recurrent policy, trained by gradients through the plant",
    "sac": "a policy trained by soft actor-critic",
    "ppo": "a policy trained by proximal policy optimisation",
    "imitation": "a policy trained to copy nmpc",
    "pid": "PID control with feedforward and a Smith predictor",
    "pi": "PI control about the steady input",
    "lqg": "linear-quadratic control with a linear Kalman filter",
    "backstepping": "boundary feedback with a kernel derived from the plant",
    "characteristic-feedback": "nonlinear feedback along the characteristics of a flow",
    "renou-perrier": "nonlinear feedback on the error along the whole reactor",
    "moc-adp": "a short search on the characteristics, with a fitted cost-to-go",
    "modal": "nonlinear feedback on the slowest modes",
    "adaptive-pod": "adaptive feedback on a reduced model",
    "open-loop": "a plan on the nominal model, with no feedback",
    "hold": "keeps the first input",
}
# By the column's title.
COLUMNS = {
    "Rank": "the place by mean loss. = marks a rank that is shared, for want of a significant "
    "difference. The oracle has none, and nor has a learner with one training seed.",
    "Loss": "the mean over episodes of the ISM and of all charges. Lower is better.",
    "ISM": "the integrated squared error between the outputs and their setpoints",
    "Loss over nmpc": "the geometric mean over the plants of the agent's loss divided by that of "
    "nmpc, with its 95 % interval for this set of plants. Both losses get the floor first.",
    "Loss over oracle": "the same, with the oracle as the divisor where nmpc lacks a plant",
    "Median": "the median of the plants' ratios, which no single plant can decide",
    "Plants": "how many plants the row is of. An agent that lacks a few has no rank.",
    "Over oracle": "the loss over the oracle's. Both get the floor first.",
    "ISM ratio": "the geometric mean of the ratios of the ISM, in place of the loss",
    "On plants like them": "the ratio's 95 % interval, if the plants are taken as a sample",
    "Rise on shift": "the agent's loss on shift over its own on operate, both with the floor",
    "Worst plant": "the agent's highest ratio, and the plant that has it",
    "95 % interval": "of the mean loss, over episodes and training seeds",
    "Constraint cost": "how far the constraints were broken, summed over an episode's steps",
    "Error charge": "the part of the loss for errors beyond their zones",
    "Running charge": "the part of the loss for running costs: each cost's price times its "
    "integral over the episode",
    "Move charge": "the part of the loss for moving the inputs",
    "Constraint charge": "the part of the loss for breaking constraints",
    "Episodes that break it": "the share of the episodes in which a constraint is ever broken",
    "Mean time over": "how long an episode breaks the constraint on average, in the plant's unit "
    "of time",
    "Largest excess": "the most by which any episode breaks the constraint, in the unit of the "
    "quantity that is constrained",
    "Runaways": "the share of the episodes that ended early, since the plant left its limits",
    "Failures": "steps at which the agent's solver failed",
    "Movement": "how far the inputs travel in an episode, in half-ranges",
    "Knows": "what the agent uses while it runs: nothing, the sensors, the model too, or the "
    "true state",
    "Time per step": "the median wall time of a move",
    "Slowest step": "the median over episodes of the longest move",
    "Operations": "floating-point operations in a move. A count is marked as claimed if it comes "
    "from the agent's own code, and so has not been checked.",
    "Offline time": "of one training run, or of the tuning",
    "Training": "what a policy was trained on, and for how long",
}
