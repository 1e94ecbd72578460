"""Feedback laws, which compute each move from a formula, with no on-line optimisation.

Each agent has a module of its name, and `law.py` is their common frame. The other modules are:

- for `pi` and `pid`: `loops.py` pairs inputs with measurements, `measurements.py` gives the loops'
  errors, and `pi_rule.py` and `pid_rule.py` tune the loops with the tools of `frequency.py`.
  `pid_law.py` is one sample of `pid`, and `standard_form.py` converts its gains.
- for `lqg`: `sampled_model.py`, `lqg_filter.py` and `riccati.py`.
- for `backstepping`: `backstepping_forms.py` and `backstepping_kernels.py`.
- for `characteristic-feedback`: `lie.py`.
- for several laws: `lead.py`, `integral.py` and `formulas.py`.
"""
