"""Problems made of sources that are written in plain Python, as a layer on the core."""
