"""The thin layer over numba: disk caching, SIMD lanes, pointers, and structs with named fields."""
