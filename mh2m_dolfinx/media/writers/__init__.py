"""Files for other programs: grids for reservoir simulators, and voxels for ParaView."""
