"""Many sources, each solved alone at a price for its service: the bound and the index rules."""
