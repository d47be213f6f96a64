"""The parts of a bundle that follow from its memories: RTL, C, drivers and a README."""
