"""What the compiled episode logic reads and writes.

A channel is an index into a copy's values: the inputs, the parameters, and then the setpoints.
"""

from dpsgym._support.arrays import IndexMatrix, Indices, Matrix, SignalMatrix, Vector
from dpsgym.backends.numba.monitor import Monitor
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import Routine
from dpsgym.backends.numba.stepper import Stepper

# A report is these, then the outputs, the setpoints and the inputs.
TIME, ISM, REWARD, TERMINATED, TRUNCATED, COST, LOSS, REPORT_HEAD = range(8)
# An episode's totals are these, each constraint's time over it and largest excess, and then each
# running cost.
IAE, PEAK_ERROR, MOVEMENT, TOTAL_COST, TOTALS_HEAD = range(5)
# An alert: the solver does not resolve the state; an episode has ended in a way that a failure of
# the solver could explain; or both.
UNRESOLVED = 1
SUSPECT = 2
# What a step gives.
BAD_ACTION, STEPPED, ALERTED = range(3)
# A group of channels that are drawn again together, after a hold and an exponential wait.
FIRST_CHANNEL, CHANNELS, HOLD, MEAN_WAIT = range(4)
# A drift.
CHANNEL, DECAY, SHOCK, SIZE = range(4)
# A dip, after its channel.
FRACTION, DURATION, EVERY = range(1, 4)


class Schedules(Block):
    """What changes with time, whatever the agent does."""

    sample_time: float
    steps: int
    first_setpoint: int  # its channel
    nominal: Vector  # by channel
    lows: Vector
    highs: Vector
    gaps: Vector  # the middle fraction of each range that an episode's draw leaves out
    least: Vector  # the parameters' bounds
    most: Vector
    drawn: Indices
    setpoint_shape: Indices  # see `setpoint_table`
    setpoint_table: Matrix
    groups: Matrix
    setpoint_groups: int  # which come first
    disturbances: Matrix  # time, channel and value, in order of time
    setpoints: Matrix
    longest_ramp: float  # 0 if the setpoints do not ramp
    preview: int
    drifts: Matrix
    dips: Matrix
    lead: int  # the samples by which the parameters run ahead: the longest forecast
    forecast_channels: Indices
    forecast_samples: Indices
    forecast_shocks: Vector  # the standard deviation of a step of each one's walk


class Sensing(Block):
    """Instruments are in order: point sensors, measured parameters, then measured outputs."""

    sensor_fields: Indices
    sensor_weights: Matrix
    measured_channels: Indices
    measured_outputs: Indices
    output_sensor_index: Indices  # the point sensor that reads each measured output, or -1
    delays: IndexMatrix  # the least and the most, in samples
    namesakes: Indices  # the first instrument of the same name, whose draws each shares
    periods: Indices
    first_slots: Indices  # in a copy's `taken`
    slots: Indices
    deviations: Matrix  # of the noise: the least and the most
    least_biases: Vector
    most_biases: Vector
    noise_entries: Indices  # which of a step's random numbers each takes
    aged: Indices  # the instrument behind each age
    noise_stride: int  # random numbers set aside for each step
    clip: float
    centres: Vector  # by entry of the observation
    gains: Vector


class Loss(Block):
    """The terms of an `Objective`."""

    penalties: Routine  # from the signals
    weights: Vector
    parts: Indices  # into `PARTS`
    persists: Indices
    worsts: Vector


class EpisodeConfig(Block):
    """What all copies share."""

    stepper: Stepper
    monitor: Monitor
    schedules: Schedules
    sensing: Sensing
    reward_scale: float
    loss: Loss
    error_scales: Vector
    worst_error: float  # that a runaway is charged at
    error_limit: float  # past which an episode has run away
    lags: Matrix  # each actuator's least and most
    reaches: Vector  # the most that each input moves in a sample
    start_shape: Indices
    start_states: Matrix
    start_inputs: Matrix
    settling_steps: int


class BatchState(Block):
    """Each copy's episode, one row a copy."""

    states: Matrix
    values: Matrix
    scheduled: Matrix  # the parameters without drift, and the setpoints, as far as they run ahead
    coming: Matrix  # see `coming_at`
    upcoming: Matrix  # each output's setpoint now and through the preview
    ramps: Matrix  # the times and then the setpoints at both ends of the last one begun
    drifts: Matrix
    keys: Indices  # of the random numbers
    steps: Indices
    pending: Indices  # whether it waits for a new episode
    alerts: Indices
    ramps_begun: Indices
    next_disturbances: Indices  # rows of the schedules
    next_setpoints: Indices
    next_changes: Matrix
    changes: IndexMatrix
    lags: Matrix
    approaches: Matrix  # the fraction of the way to its command that each input goes in a sample
    biases: Matrix
    delays: IndexMatrix
    deviations: Matrix
    taken: Matrix  # each instrument's readings that show, or are yet to
    actions: Matrix
    observations: SignalMatrix
    reports: Matrix
    totals: Matrix
    losses: Matrix  # by part
    last_steps: Matrix  # the state and the values before a suspect step
    spares: Matrix  # the state before the present step, one a thread
    works: Matrix  # one a copy if their solvers' operators differ, else one a thread
    traces: Matrix  # one a thread
    signals: Matrix  # the objective's, one a thread
    penalties: Matrix  # each term's now, and then each one's loss in this step; one a thread
