"""Reading a solution: DOLFINx functions, fluxes, errors and files."""
