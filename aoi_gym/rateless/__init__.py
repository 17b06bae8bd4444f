"""Rateless codes, as a layer on the core: the link, late feedback and the network."""
