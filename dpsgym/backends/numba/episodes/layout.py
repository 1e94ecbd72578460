"""The arrays that the compiled episode logic reads and writes.

An `EpisodeConfig` is fixed for a task, and `config.py` builds it. A `BatchState` holds all that
changes, and `allocation.py` gives its shapes.

Four words recur:

- A *copy* is one of the episodes that run side by side. A single environment has only copy 0.
- A *channel* is an index into a copy's values: the inputs, the parameters, and then the setpoints.
- A *layer* is a set of actuators and instruments. Layer 0 is the declared one, and any others are
  hidden. Tables of equipment have the rows of layer 0 first, then those of layer 1, and so on.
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

# The columns of `Actuation.lows` and `highs`. An actuator's part of `BatchState.actuators` has the
# values that were drawn from those, and then its state: the fraction of the gap that its lag closes
# in a sample, where its stiction holds it, its position, its present offset, and the row and the
# time of its next offset.
DEAD_TIME, STICTION, LAG, RATE, CURVE, GAIN, ACTUATOR_SETTINGS = range(7)
APPROACH, STUCK_AT, POSITION, OFFSET, NEXT_OFFSET, NEXT_OFFSET_TIME, ACTUATOR_SIZE = range(6, 13)
# The columns of `Actuation.offsets`.
EARLIEST, LATEST, LEAST_OFFSET, GREATEST_OFFSET = range(4)
# The columns of `Sensing.lows` and `highs`. An instrument's part of `BatchState.instruments` has
# the drawn values, the fraction of the gap that its lag closes in a sample, and the lag's output.
DELAY, SENSOR_LAG, RESOLUTION, BIAS, NOISE, SENSOR_DRIFT, STUCK_TIME, INSTRUMENT_SETTINGS = range(8)
SENSOR_APPROACH, LAGGED, INSTRUMENT_SIZE = range(7, 10)


class Schedules(Block):
    """How the parameters and the setpoints change with time, whatever the agent does."""

    sample_time: float
    steps: int  # the length of an episode
    first_setpoint: int  # the channel of the first setpoint

    # These have the shape (channels,).
    nominal: Vector
    lows: Vector  # the ends of an input's range, or of the range that a channel steps within
    highs: Vector
    gaps: Vector  # the middle fraction of that range, which an episode's draw leaves out
    lower_bounds: Vector  # the physical bounds of the parameters
    upper_bounds: Vector

    # An episode is of one of the task's kinds, and these have an entry or a row for each kind.
    kind_shares: Vector
    kind_slowdowns: Vector
    mismatch_lows: Matrix  # the range that each channel is drawn from
    mismatch_highs: Matrix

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


class Actuation(Block):
    """The actuators. The tables have a row for each input of each layer."""

    lows: Matrix  # the range of each setting, with the shape (rows, ACTUATOR_SETTINGS)
    highs: Matrix
    first_slots: Indices  # where its delayed commands start, in `BatchState.command_buffers`
    slots: Indices  # how many of those there are, which is 1 more than the longest dead time
    offsets: Matrix  # the steps of all the offsets
    first_offsets: Indices  # the first row of `offsets` of each actuator, and then their number

    # These have the shape (layers,), and are those of an `EquipmentLayer`.
    common_octaves: Vector
    own_octaves: Vector
    mirrors_curves: Indices


class Sensing(Block):
    """The instruments, and the scaling of the observation.

    The instruments are in this order: point sensors, measured parameters, measured outputs.
    """

    sensor_fields: Indices  # the field that each point sensor reads
    sensor_weights: Matrix  # interpolation weights, with the shape (point sensors, stride)
    measured_channels: Indices
    measured_outputs: Indices
    output_sensor_index: Indices  # the point sensor that reads each measured output, or -1

    # These have an entry or a row for each instrument of each layer.
    lows: Matrix  # the range of each setting in physical units, but the delay's in samples
    highs: Matrix
    namesakes: Indices  # the first instrument of the same name, whose delay and noise size it has
    periods: Indices  # the samples from one reading to the next

    # Whether the instruments have only a declared delay, period, bias and noise. If so, a step
    # skips all the rest.
    are_simple: int

    # These have an entry for each instrument.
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
    actuation: Actuation
    sensing: Sensing
    loss: Loss
    reward_scale: float  # reward = -loss / reward_scale

    error_scales: Vector  # each output's error is multiplied by this before errors are compared
    worst_error: float  # the error that a runaway is charged at
    error_limit: float  # the error past which an episode has run away

    cost_time: float  # the time for which an excess of one scale makes a cost of 1
    layer_shares: Vector  # the fraction of the episodes that have each layer of equipment

    # These three are a `StartTable`.
    start_shape: Indices
    start_states: Matrix  # with the shape (starts, state size)
    start_inputs: Matrix  # with the shape (starts, inputs)
    settling_steps: Indices  # for each kind, the steps that the plant takes before the episode


class BatchState(Block):
    """Everything that changes as the episodes run. Each array's first axis is the copy, except in
    the scratch memory at the end."""

    # The plant and its episode.
    states: Matrix  # a padded row of nodes for each field, laid end to end
    values: Matrix  # the present value of each channel
    keys: Indices  # the key of the episode's random numbers
    steps: Indices  # the steps taken so far
    kinds: Indices  # the kind of the episode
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
    actuators: Matrix  # ACTUATOR_SIZE numbers for each actuator of each layer
    start_inputs: Matrix
    command_buffers: Matrix  # each actuator's commands that its dead time still holds back

    # The instruments. All but the first have an entry for each instrument.
    instruments: Matrix  # INSTRUMENT_SIZE numbers for each instrument of each layer
    delays: IndexMatrix  # the declared ones, in samples
    noise_deviations: Matrix  # the declared ones
    hidden_noise_deviations: Matrix  # of all the hidden layers together
    biases: Matrix  # of all the layers together, as are the next two
    sensor_drifts: Matrix
    stuck_times: Matrix
    shown_readings: Matrix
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
    cost: float  # the integral of the sum of the constraints' excesses, over `cost_time`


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
