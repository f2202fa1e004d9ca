"""All that knows Pyomo: the blocks, the grey boxes, the reader and the plug-in."""
