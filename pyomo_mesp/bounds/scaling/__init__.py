"""The outer optimisers of the scaling: the paper's re-solve loop, and the saddle point."""
