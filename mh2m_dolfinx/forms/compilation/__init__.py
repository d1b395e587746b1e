"""From a UFL form to C kernels, through FFCx."""
