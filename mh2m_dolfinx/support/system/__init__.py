"""The machine: its memory, its cores, its caches and its DOLFINx."""
