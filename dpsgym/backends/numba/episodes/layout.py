"""The arrays that the compiled episode logic reads and writes.

An `EpisodeConfig` is fixed for a task, and `config.py` builds it. A `BatchState` holds all that
changes, and `allocation.py` gives its shapes.

Three words recur:

- A *copy* is one of the episodes that run side by side. A single environment has only copy 0.
- A *channel* is an index into a copy's values: the inputs, the parameters, and then the setpoints.
- A *sample* is the time that one step of the environment lasts.
"""

from typing import NamedTuple

from dpsgym._support.arrays import IndexMatrix, Indices, Matrix, SignalMatrix, Vector
from dpsgym.backends.numba.monitor import Monitor
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import Routine
from dpsgym.backends.numba.stepper import Stepper

# The columns of `BatchState.reports`. From REPORT_HEAD on come the outputs, the setpoints and the
# inputs. ISM and LOSS are sums over the episode so far, and REWARD and COST are the last step's.
TIME, ISM, REWARD, TERMINATED, TRUNCATED, COST, LOSS, REPORT_HEAD = range(8)

# The columns of `BatchState.totals`. From TOTALS_HEAD on come the time for which each constraint
# was broken, each constraint's largest excess, and the integral of each running cost.
IAE, PEAK_ERROR, MOVEMENT, TOTAL_COST, TOTALS_HEAD = range(5)

# The bits of `BatchState.alerts`, of which both may be set.
UNRESOLVED = 1  # the solver does not resolve the state
SUSPECT = 2  # the episode has ended in a way that a failure of the solver could explain

# What `step_running` returns.
BAD_ACTION, STEPPED, ALERTED = range(3)

# The columns of `Schedules.disturbance_events` and `Schedules.setpoint_events`.
EVENT_TIME, EVENT_CHANNEL, EVENT_VALUE = range(3)
# The columns of `Schedules.random_groups`.
FIRST_CHANNEL, CHANNEL_COUNT, HOLD, MEAN_WAIT = range(4)
# The columns of `Schedules.drifts`.
DRIFT_CHANNEL, DRIFT_DECAY, DRIFT_SHOCK, DRIFT_LIMIT = range(4)
# The columns of `Schedules.dips`.
DIP_CHANNEL, DIP_FRACTION, DIP_DURATION, DIP_PERIOD = range(4)
# The columns of `BatchState.ramps`. From RAMP_HEAD on come the setpoints at the ramp's start, and
# then the setpoints at its end.
RAMP_START, RAMP_END, RAMP_HEAD = range(3)


class Schedules(Block):
    """How the parameters and the setpoints change with time, whatever the agent does."""

    sample_time: float
    steps: int  # the length of an episode
    first_setpoint: int  # the channel of the first setpoint

    # These have the shape (channels,).
    nominal: Vector
    lows: Vector  # the ends of an input's range, or of the range that a channel is drawn from
    highs: Vector
    gaps: Vector  # the middle fraction of that range, which an episode's draw leaves out
    lower_bounds: Vector  # the physical bounds of the parameters
    upper_bounds: Vector

    mismatched_channels: Indices  # the parameters that are drawn once for each episode
    setpoint_shape: Indices  # these two are from `tasks.draw.setpoint_table`
    setpoint_table: Matrix
    # Each row is a group of channels that are drawn again together, after a fixed hold and an
    # exponential wait.
    random_groups: Matrix
    setpoint_groups: int  # 1 if the first group is the setpoints, and otherwise 0
    disturbance_events: Matrix  # the scenario's stated changes, in order of time
    setpoint_events: Matrix
    longest_ramp: float  # a time, which is 0 if the setpoints do not ramp
    preview: int  # the samples by which the setpoints are worked out ahead
    drifts: Matrix
    dips: Matrix
    lead: int  # the samples by which the parameters are worked out ahead: the longest forecast

    # These have the shape (forecasts,). A forecast's error is a random walk.
    forecast_channels: Indices
    forecast_samples: Indices
    forecast_shocks: Vector  # the standard deviation of one step of the walk

    window_width: int  # the length of a row of the parameter window; see `parameters_at`


class Sensing(Block):
    """The instruments, and the scaling of the observation.

    The instruments are in this order: point sensors, measured parameters, measured outputs.
    """

    sensor_fields: Indices  # the field that each point sensor reads
    sensor_weights: Matrix  # interpolation weights, with the shape (point sensors, stride)
    measured_channels: Indices
    measured_outputs: Indices
    output_sensor_index: Indices  # the point sensor that reads each measured output, or -1

    # These have an entry or a row for each instrument. A range is a row (lowest, highest).
    delay_ranges: IndexMatrix  # in samples
    noise_ranges: Matrix  # of the noise's standard deviation
    bias_ranges: Matrix
    namesakes: Indices  # the first instrument of the same name, whose delay and noise size it has
    periods: Indices  # the samples from one reading to the next
    first_slots: Indices  # where its circular buffer starts, in `BatchState.reading_buffers`
    slots: Indices  # the length of that buffer
    noise_entries: Indices  # which of a step's random numbers it takes

    noise_stride: int  # how many random numbers are set aside for each step
    aged_instruments: Indices  # the instruments for which the reading's age is observed

    # An entry of the observation is (value - centre) * gain, clipped to [-clip, clip].
    clip: float
    centres: Vector
    gains: Vector


class Loss(Block):
    """The terms of an `Objective`. Each array has the shape (terms,)."""

    penalties: Routine  # computes every term's penalty from the signals
    weights: Vector
    parts: Indices  # the index into `PARTS` of the part of the loss that a term adds to
    persists: Indices  # whether a runaway pays the last step's amount for every step left
    worst_penalties: Vector  # the penalty that a runaway pays for the time left


class EpisodeConfig(Block):
    """Everything about a task that all copies share, and that never changes."""

    stepper: Stepper
    monitor: Monitor
    schedules: Schedules
    sensing: Sensing
    loss: Loss
    reward_scale: float  # reward = -loss / reward_scale

    error_scales: Vector  # each output's error is multiplied by this before errors are compared
    worst_error: float  # the error that a runaway is charged at
    error_limit: float  # the error past which an episode has run away

    lag_ranges: Matrix  # each actuator's shortest and longest lag, with the shape (inputs, 2)
    largest_moves: Vector  # the most that each input can move in a sample

    # These three are a `StartTable`.
    start_shape: Indices
    start_states: Matrix  # with the shape (starts, state size)
    start_inputs: Matrix  # with the shape (starts, inputs)
    settling_steps: int  # the steps that a mismatched plant takes before its episode begins


class BatchState(Block):
    """Everything that changes as the episodes run. Each array's first axis is the copy, except in
    the scratch memory at the end."""

    # The plant and its episode.
    states: Matrix  # a padded row of nodes for each field, laid end to end
    values: Matrix  # the present value of each channel
    keys: Indices  # the key of the episode's random numbers
    steps: Indices  # the steps taken so far
    pending: Indices  # whether the copy waits for a new episode

    # The schedules.
    scheduled: Matrix  # each channel without drift or dips, at the latest step worked out
    parameter_window: Matrix  # a circular buffer of lead + 1 rows; see `parameters_at`
    setpoint_window: Matrix  # for each output, its setpoint now and through the preview
    ramps: Matrix  # the last ramp that was begun
    ramps_begun: Indices
    drifts: Matrix  # each drift's value, before it is clipped
    next_disturbances: Indices  # the next row of `Schedules.disturbance_events`
    next_setpoints: Indices  # the next row of `Schedules.setpoint_events`
    next_changes: Matrix  # the time at which each random group is next drawn
    change_counts: IndexMatrix  # how often each random group has been drawn

    # The actuators.
    lags: Matrix
    approaches: Matrix  # the fraction of the way to its command that each input goes in a sample

    # The instruments.
    biases: Matrix
    delays: IndexMatrix  # in samples
    noise_deviations: Matrix
    reading_buffers: Matrix  # each instrument's reading that shows, and those still delayed

    # What Python writes before a step, and reads after it.
    actions: Matrix
    observations: SignalMatrix
    reports: Matrix
    totals: Matrix
    losses: Matrix  # the episode's loss so far, in each of `PARTS`
    alerts: Indices
    suspect_steps: Matrix  # the state before a suspect step, and then the values during it

    # Scratch memory, with a row for each thread.
    previous_states: Matrix  # the state before the present step
    works: Matrix  # the scheme's workspace; each copy has its own if their operators differ
    traces: Matrix  # the plant's readings at the start of the sample and after each substep
    signals: Matrix  # the objective's: errors, moves, constraints' excesses and running costs
    penalties: Matrix  # each term's penalty at a substep, and then each term's loss in this step


class StepFigures(NamedTuple):
    """What `integrate_loss` measures over one sample, beside the objective's terms."""

    ism: float  # the integral of the weighted squared errors
    iae: float  # the integral of the scaled absolute errors; NaN if a running cost is not finite
    peak_error: float  # the largest scaled error
    cost: float  # the mean over the sample of the sum of the constraints' excesses


class StepOutcome(NamedTuple):
    """What `check_runaway` decides."""

    condition: int  # RUNNING, or OVER_LIMIT or NOT_FINITE after a runaway
    steps_left: int  # the steps that a runaway pays for, this one included
    charged_error: float  # the error at which it pays for them


class StepCharge(NamedTuple):
    """What `charge_loss` charges for one step."""

    loss: float
    ism: float
    cost: float
