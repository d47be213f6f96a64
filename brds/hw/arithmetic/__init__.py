"""The units that the datapath is built from: adders, multipliers and activation tables."""
