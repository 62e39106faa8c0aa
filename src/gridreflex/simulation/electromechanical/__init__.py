"""A plant with swinging rotors. Import its modules by name: `plant` brings in numba."""
