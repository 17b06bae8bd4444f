"""The fast engine for the single link. `grid` describes the lattice that it works on."""
