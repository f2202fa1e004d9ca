"""Mutual information, with the unchosen or with targets, in units of ldet: twice the nats."""
