"""The Pyomo layer: the blocks, the grey boxes, the reader of models and the solver plug-in."""
