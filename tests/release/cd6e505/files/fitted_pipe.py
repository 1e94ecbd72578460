# From dpsgym, which never replaces an edited file. 660c5cfbf0c42bac
import sympy

import dpsgym
from dpsgym import x

T = dpsgym.Field('T', (10.0, 80.0), unit='°C', about='water')
W = dpsgym.Field('W', (10.0, 80.0), unit='°C', about='wall')
T_in = dpsgym.Input('T_in', (10.0, 80.0), unit='°C', about='water at the inlet')
C = dpsgym.Parameter('C', 2854.1662625303316, unit='J/(m K)', about='heat capacity of the wall', spread=126.5719602762983)
h = dpsgym.Parameter('h', 1530.4745350353585, unit='W/(m² K)', about='heat transfer to the wall, at 1 kg/s', spread=87.6789578291148)
m = dpsgym.Parameter('m', 1.25, unit='kg/s', about='flow', spread=0.65)

plant = dpsgym.Plant(
    equations={T: -1.4596517686588801*T.dx*m/sympy.pi - 1.8325962875411014e-05*h*m**0.8*(T - W), W: (-0.462*W + 0.05248*sympy.pi*h*m**0.8*(T - W) + 8.316)/C},
    boundary=[sympy.Equality(T.at(0.0), T_in)],
    outputs={'T_out': T.at(39.0)},
    inputs=[T_in],
    length=39.0,
    costs={'heat': dpsgym.integral(0.462*W - 8.316)/1000},
    resolution=dpsgym.Resolution(intervals=120),
    time_unit='s',
)

benchmark = dpsgym.Benchmark(
    name='FittedHotWaterPipe',
    plant=plant,
    sample_time=10.0,
    settling_time=500.0,
    sensors={'T': [39.0], 'm': True},
    setpoints={'T_out': (45, 60)},
    noise=0.0015,
    stepped=['m'],
    about="The inlet's temperature must bring the outlet's to its setpoint. The water takes one to two minutes to get there, as the measured flow drifts, and warms the wall on its way.",
    published='The pipe was measured at the University of Liège, and its logs are published in the Modelica IBPSA Library. Three of them are in `examples/logs`, with their licence.',
    ours='The model, the sensors and every scenario. `h` and `C` and their spreads are what `examples/log_to_controller.py` fits to the three logs, and the flows span theirs. In `economise` the supply temperature must rise with the flow, as a heating curve has it.',
    economise={'start': dpsgym.AtRest(setpoints={'T_out': (57, 60)}), 'constraints': {'supply': (T.at(39.0) >= 10*m + 37.5, 7.5)}, 'forecast': {'m': {'time': 300.0, 'error': 0.05}}},
)
