"""The cluster bound: linx, with each variable conditioned on its neighbours."""
