"""All that knows Pyomo: the block, the grey boxes, and reading and writing models."""
