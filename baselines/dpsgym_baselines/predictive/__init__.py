"""The linearised model predictive controllers of Shang's thesis."""
