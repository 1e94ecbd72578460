"""The published result files, installed as `dpsgym_results` so that `evaluate` can show them."""
