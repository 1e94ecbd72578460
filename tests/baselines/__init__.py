"""Tests of `dpsgym_baselines`. The files at this level cover several families of agents."""
