"""The spectral scheme's kernels."""
